"""The backward equation, against closed forms and as the adjoint of the forward one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import ndtr

import fpgpu as fp
from tests.truths import black_scholes, merton_call, vasicek_bond

LINE = (-np.inf, np.inf)
at_both_accuracies = pytest.mark.parametrize("accuracy", [5e-3, 1e-6])
STOCK = fp.Problem("0.05*x", "0.2*x", (0, np.inf), loss=0.05)
CALL = "max(x - 100, 0)"
WELL = fp.Problem("x - x^3", 0.5, (-1, 1), boundary="absorbing")
WALK = WELL.replace(drift=0, sigma=1)


def down_and_out(spot):
    return black_scholes(spot) - (90 / spot) ** 1.5 * black_scholes(8100 / spot)


def committor(start, sigma):
    def resistance(end):
        return quad(lambda x: np.exp((x**4 / 2 - x * x) / sigma**2), -1, end, epsabs=0)[0]

    return resistance(start) / (2 * resistance(0))


@at_both_accuracies
def test_a_barrier_option_with_its_greeks(accuracy, backend):
    stock = STOCK.replace(domain=(90, np.inf), boundary="absorbing")
    price = fp.backward(stock, payoff=CALL, times=[1], accuracy=accuracy, backend=backend)
    assert price.value.shape == price.slope.shape == price.curvature.shape == (1, 243)
    steps = np.linspace(-1, 1, 9)
    value, slope, half = np.polynomial.polynomial.polyfit(steps, down_and_out(100 + steps), 8)[:3]
    found = [price.at(100, derivative=order)[0] for order in range(3)]
    assert_allclose(found, [value, slope, 2 * half], accuracy)
    assert_allclose(price.value[0], down_and_out(price.x), accuracy)
    assert_allclose(price.at([90, 90.001])[0], [0, down_and_out(90.001)], accuracy)


@at_both_accuracies
def test_a_committor_and_a_mean_time(accuracy, backend):
    options = {"accuracy": accuracy, "backend": backend}
    odds = fp.backward(WELL, exits={"right": 1}, **options)
    assert odds.value.shape == (243,) and odds.t is None
    assert_allclose(odds.at(-0.5), committor(-0.5, 0.5), accuracy)
    assert_allclose(fp.backward(WELL, running=1, **options).at(0), 2.090982, accuracy)


@at_both_accuracies
def test_tiny_committors_keep_their_digits(accuracy):
    odds = fp.backward(WELL, exits={"right": 1}, sweep={"sigma": [0.1, 0.05]}, accuracy=accuracy)
    exact = [[committor(x, sigma) for x in (-0.9999, -0.5)] for sigma in (0.1, 0.05)]
    assert exact[1][0] < 1e-80
    assert_allclose(odds.at([-0.9999, -0.5]), exact, accuracy)


PLANE = {
    "drift": ("y - x", "-x"),
    "domain": ((-1, 1), (-1, 1)),
    "initial": fp.Gaussian((0, 0), 0.3),
}
ADJOINTS = {
    "walls": {"boundary": ("absorbing", fp.Reactive(2)), "loss": "x"},
    "ring": {"boundary": "periodic", "drift": "1 + sin(pi*x)"},
    "returns": {"boundary": ("absorbing", fp.Reinjecting(0.3))},
    "jumps": {
        "boundary": ("absorbing", "reflecting"),
        "jumps": [fp.Jumps("1 + x", by=fp.Gaussian(0, 0.4)), fp.Jumps(2, to=fp.Uniform(-1.2, 0))],
    },
    "plane": PLANE | {"boundary": ("absorbing", "periodic"), "jumps": fp.Jumps(1, to=0.2)},
}


@pytest.mark.parametrize("name", ADJOINTS)
def test_it_is_the_exact_adjoint_of_the_forward_scheme(name):
    plain = fp.Problem("1 - x", "1 + x/3", (-1, 1), fp.Gaussian(0, 0.3))
    problem = plain.replace(**ADJOINTS[name])
    options = {"cells": 30, "dt": 0.02, "scheme": "bdf1", "estimate_error": False}
    forward = fp.solve(problem, [0, 1], cycle="exact", **options)
    volume = (2 / 30) ** problem.dimensions
    start, end = forward.density * volume
    paid = {"payoff": "2 + x^3", "exits": {"left": 5}} if name != "ring" else {"payoff": "2 + x^3"}
    value = fp.backward(problem, times=[1], **paid, **options).value[0]
    expected = (end.T * (2 + forward.x**3)).sum() + 5 * forward.absorbed[1, 0]
    assert_allclose((start * value).sum(), expected, 1e-12)


@at_both_accuracies
def test_many_horizons(accuracy):
    spots = np.array([95, 101, 120.0])
    price = fp.backward(STOCK, CALL, [0, 0.1, 1, 5], accuracy=accuracy).at(spots)
    assert_allclose(price[0], [0, 1, 20], atol=1e-9)
    assert_allclose(price[1:], [black_scholes(spots, t) for t in (0.1, 1, 5)], accuracy)


def test_paths_that_go_very_far():
    price = fp.backward(STOCK.replace(sigma="x"), CALL, [4])
    assert_allclose(price.at(100), black_scholes(100, 4, 1), 5e-3)


@at_both_accuracies
def test_a_payoff_with_a_jump(accuracy):
    starts = np.array([-1, 0, 1.0])
    chance = fp.backward(fp.Problem(0.3, 0.5, LINE), "x > 1", [2], accuracy=accuracy)
    assert_allclose(chance.at(starts)[0], ndtr((starts - 0.4) / 0.5**0.5), accuracy)


@at_both_accuracies
def test_growth_and_jumps(accuracy):
    rate = fp.Problem("0.3*(0.02 - x)", 0.02, LINE, loss="x")
    bond = fp.backward(rate, 1, [5, 30], accuracy=accuracy)
    assert_allclose(bond.at(0.01), vasicek_bond(0.01, bond.t), accuracy)
    crashes = fp.Jumps(1, by=fp.Gaussian(-0.1, 0.15))
    merton = fp.Problem(0.1149257, 0.2, LINE, loss=0.05, jumps=crashes)
    call = fp.backward(merton, "100*max(exp(x) - 1, 0)", [1], accuracy=accuracy)
    assert_allclose(call.at(0.2), merton_call(0.2), accuracy)
    search = fp.Problem(0, 1, (-np.inf, 1), boundary="absorbing", jumps=fp.Jumps(2, to=0))
    assert_allclose(
        fp.backward(search, running=1, accuracy=accuracy).at(0), np.expm1(2) / 2, accuracy
    )


@at_both_accuracies
def test_terms_that_vary_in_time(accuracy):
    problem = fp.Problem("sin(t)", "1 + t", LINE, loss="t")
    found = fp.backward(problem, "x^2", [0.5, 1], accuracy=accuracy)
    t = found.t
    exact = np.exp(-t * t / 2) * ((1.3 - np.cos(t)) ** 2 + ((1 + t) ** 3 - 1) / 3)
    assert_allclose(found.at(0.3), exact, accuracy)


def test_a_brief_dividend_is_not_passed_over():
    paid = "1000*(0.3 < t < 0.301)"
    found = fp.backward(fp.Problem(0, 1, (0, 1), loss=1), running=paid, times=[0.2, 1])
    assert_allclose(found.at(0.5), [0, np.exp(-0.3005)], 1e-3)


@at_both_accuracies
def test_a_wall_that_moves(accuracy):
    problem = fp.Problem(0, 1, (-np.inf, "1 + t/2"), boundary="absorbing")
    hit = fp.backward(problem, exits={"right": 1}, times=[1, 2], accuracy=accuracy)
    t = hit.t
    exact = ndtr(-(1 + t / 2) / t**0.5) + ndtr((t / 2 - 1) / t**0.5) / np.e
    assert hit.edges[-1] == 1
    assert_allclose(hit.at(0), exact, accuracy)


def test_walls_that_are_swept():
    problem = WALK.replace(domain=("-a", "a"), params={"a": 1})
    time = fp.backward(problem, running=1, sweep={"a": [0.5, 2]}, accuracy=1e-6)
    assert_allclose(time.at([0, 0.49, 1]), [[0.25, 0.0099, np.nan], [4, 3.7599, 3]], 1e-6)


@at_both_accuracies
def test_fixation_of_one_new_mutant(accuracy):
    alleles = fp.Problem("2*x*(1 - x)", "sqrt(x*(1 - x))", (0, 1), boundary="absorbing")
    shares = np.array([1e-6, 0.01, 0.5])
    chance = fp.backward(alleles, exits={"right": 1}, accuracy=accuracy).at(shares)
    assert_allclose(chance, np.expm1(-4 * shares) / np.expm1(-4), accuracy)


def test_mass_that_never_exits_is_paid_nothing():
    surplus = fp.Problem("v", 1, (0, np.inf), boundary="absorbing", params={"v": 1})
    ruin = fp.backward(surplus, exits={"left": 1}, sweep={"v": [-1, 0, 1]})
    assert_allclose(ruin.at([1, 20]), [[1, 1], [1, 1], np.exp([-2, -40])], 5e-3)
    with pytest.raises(fp.ProblemError, match="infinite"):
        fp.backward(surplus, running=1)
    sinking = fp.Problem(0, "x", (0, 1), boundary="absorbing")
    assert_allclose(fp.backward(sinking, exits={"left": 7, "right": 1}).at(0.3), 0.3, 5e-3)


def test_a_wave_that_two_levels_would_both_damp_away():
    ring = fp.Problem(1, 0.003, (0, 1), boundary="periodic")
    with pytest.warns(fp.AccuracyWarning):
        fp.backward(ring, "2 + cos(2*pi*x)", [100], cells=27, dt=0.5)


@pytest.mark.parametrize(
    "given", [{"payoff": "1 - x^2", "dt": 1}, {"running": "1 + 99*(0.302 < t < 0.304)", "dt": 0.01}]
)
def test_given_steps_that_the_coarse_level_would_share_warn(given):
    with pytest.warns(fp.AccuracyWarning):
        fp.backward(WALK, times=[1], **given)


@pytest.mark.parametrize("wall, depth", [(fp.Reactive(1), 0.5), ("absorbing", 1)])
def test_a_layer_between_the_last_centre_and_a_wall(wall, depth):
    carried = WALK.replace(drift=1, sigma=0.03, boundary=(wall, "absorbing"))
    odds = fp.backward(carried, exits={"right": 1})
    assert_allclose(odds.at(-1 + 4.5e-4), 1 - depth / np.e, 5e-3)
    assert_allclose(odds.at(-1), 1 - depth, 5e-3, 1e-12)


def test_a_few_given_steps_are_not_understated():
    found = fp.backward(WALK, "cos(pi*x/2)", [0.1], dt=0.025)
    truth = np.cos(np.pi * found.x / 2) * np.exp(-0.1 * np.pi**2 / 8)
    assert 0.7 < found.error_estimate / np.abs(found.value / truth - 1).max() < 2


def test_the_plane():
    square = fp.Problem((0, 0), 1, ((-1, 1), (-1, 1)), boundary="absorbing")
    time = fp.backward(square, running=1)
    assert time.slope.shape == (243, 243, 2)
    assert_allclose(time.at(0, 0), 0.5893708, 1e-4)
    assert_allclose(time.at([0], 0, derivative=2), [[-1, -1]], 1e-3)
    heat = fp.backward(square, exits={"top": "cos(pi*x/2)"})
    assert_allclose(heat.at(0, 0.5), np.sinh(0.75 * np.pi) / np.sinh(np.pi), 1e-3)


def test_starts_that_the_cells_cannot_give(tmp_path):
    price = fp.backward(STOCK, CALL, [1e-4, 1], accuracy=1e-4)
    assert price.edges[-1] < 500
    assert_allclose(
        price.at([100, 500]), black_scholes(np.array([100, 500]), price.t[:, None]), 1e-4
    )
    price.save(tmp_path / "price.nc")
    loaded = fp.load(tmp_path / "price.nc")
    with pytest.raises(fp.ProblemError, match="edges that reach it"):
        loaded.at(500)
    with pytest.warns(fp.ResolutionWarning):
        loaded.at(100)
    with pytest.raises(fp.ProblemError, match="outside the domain"):
        price.at(-1)


@pytest.mark.parametrize(
    ("problem", "given", "words"),
    [
        (WALK, {}, "nothing to take the mean of"),
        (WALK, {"payoff": "x"}, "Give times"),
        (WALK, {"running": "t"}, "Give times"),
        (WALK, {"exits": {"rigth": 1}}, "Did you mean 'right'"),
        (WALK, {"exits": {"top": 1}}, "left, right"),
        (WALK, {"exits": 1}, "each wall's payoff"),
        (WALK, {"payoff": "log(x)", "times": [1]}, "payoff is NaN"),
        (STOCK, {"exits": {"right": 1}}, "nothing leaves there"),
        (WALK.replace(boundary="reflecting"), {"running": 1}, "there is none"),
        (WALK.replace(drift="t"), {"running": 1}, "do not depend on t"),
        (WALK.replace(drift="mean(x)"), {"running": 1}, "linear equation"),
        (WALK.replace(sigma=0), {"running": 1}, "trapped"),
    ],
)
def test_bad_questions(problem, given, words):
    with pytest.raises(fp.ProblemError, match=words):
        fp.backward(problem, **given)
