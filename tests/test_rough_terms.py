"""Jumps, thin features, poles, pulses and small numbers, at default options."""

import numpy as np
import pytest
from numpy import exp, pi, sqrt
from pytest import approx
from scipy import special, stats

import fpgpu as fp
from fpgpu.expressions.functions import FUNCTIONS
from fpgpu.expressions.intervals import _Ranges
from fpgpu.expressions.parser import parse
from fpgpu.model.problem import CALCULI
from tests.truths import Piecewise, l1, mean_exit_time

RIGHT, LEFT = ("reflecting", "absorbing"), ("absorbing", "reflecting")
BOX = ((-5, 5), (-5, 5))


def steps(cuts, values):
    terms = [
        f"({b - a!r})*(x > {cut!r})" for cut, a, b in zip(cuts, values, values[1:], strict=False)
    ]
    return f"{values[0]!r} + " + " + ".join(terms)


@pytest.mark.parametrize("seed", range(24))
def test_random_piecewise_coefficients_against_quadrature(seed):
    rng = np.random.default_rng(seed)
    widths = 10 ** rng.uniform(-4, 0, rng.integers(2, 7))  # Some are far thinner than a cell.
    widths /= widths.sum()
    sigmas = 10 ** rng.uniform(-0.6, 0.3, len(widths))
    drifts = rng.uniform(-2, 2, len(widths)) * sigmas**2 / 2 / widths  # Steps of up to 2 kT
    cuts, calculus = np.cumsum(widths)[:-1].tolist(), list(CALCULI)[seed % 3]
    truth, start = Piecewise(cuts, drifts, sigmas, CALCULI[calculus]), rng.uniform(0.1, 0.9)
    if seed % 4:
        terms = [steps(cuts, each.tolist()) for each in (drifts, sigmas)]
    else:
        terms = [lambda x, v=each: v[np.searchsorted(cuts, x)] for each in (drifts, sigmas)]
    if not seed % 4 and widths.min() < 1 / (243 * 32):
        terms = [steps(cuts, each.tolist()) for each in (drifts, sigmas)]  # A callable can hide it.
    problem = fp.Problem(*terms, (0, 1), fp.Point(start), calculus=calculus)

    rest = fp.steady_state(problem)
    assert l1(rest, truth) < 1e-2 and rest.mean == approx(truth.mean(), abs=2e-3)
    found = fp.first_passage(problem.replace(boundary=RIGHT))
    assert found.mean_time == approx(truth.exit_time(start), rel=5e-3)
    found = fp.first_passage(problem.replace(boundary="absorbing"))
    assert found.probability[1] == approx(truth.odds_of_upper_wall(start), rel=5e-3)


@pytest.mark.parametrize("name", [*FUNCTIONS, "/", "//", "%", "^", "<", "and"])
def test_intervals_hold_every_value(name):
    arguments = ["3*x - 1", "2 - x*x", "x"][: FUNCTIONS[name][1] if name in FUNCTIONS else 2]
    if name in ("where", "and"):
        arguments[:2] = "x > 0.2", "x < 1"
    text = (
        f"{name}({', '.join(arguments)})"
        if name in FUNCTIONS
        else f" {name} ".join(f"({each})" for each in arguments)
    )
    tree, rng = parse("f", text, ["x"]), np.random.default_rng(0)
    lo = rng.uniform(-2, 2, (300, 1))
    hi = lo + 10 ** rng.uniform(-3, 0.3, lo.shape)
    with np.errstate(all="ignore"):
        low, high = _Ranges({}, {"x": (lo, hi)}, np.inf)(tree)
        values = tree({"x": lo + (hi - lo) * np.linspace(0, 1, 50)})
        slack = 1e-9 * (1 + np.abs(values))
        defined = np.isfinite(values).all(axis=1, keepdims=True)
        assert (
            defined.any()
            and not (defined & ((values < low - slack) | (values > high + slack))).any()
        )


@pytest.mark.parametrize("width", [0.02, 0.002, 1e-6])
@pytest.mark.parametrize("height", [8, -8])
def test_a_thin_barrier_or_well(width, height):
    drift = f"{height}*(x - 0.1)/{width}^2*exp(-(x - 0.1)^2/(2*{width}^2))"
    found = fp.first_passage(fp.Problem(drift, sqrt(2), (-1, 1), fp.Point(-0.5), boundary=RIGHT))
    x = np.union1d(np.linspace(-1, 1, 20_001), 0.1 + width * np.linspace(-8, 8, 20_001))
    level = height * exp(-((x - 0.1) ** 2) / (2 * width**2))
    inner = np.append(0, np.cumsum(np.diff(x) * (exp(-level[1:]) + exp(-level[:-1])) / 2))
    expected = np.trapezoid((exp(level) * inner)[x >= -0.5], x[x >= -0.5])
    assert found.mean_time == approx(expected, rel=1e-2)


def test_a_noisy_table():
    x, force = np.linspace(0, 80, 801), np.random.default_rng(0).normal(0, 0.3, 801)
    problem = fp.Problem(fp.Table(x, force), sqrt(2), (0, 80), fp.Point(10), boundary=RIGHT)
    assert fp.first_passage(problem).mean_time == approx(4197, rel=5e-3)


def test_smooth_terms_keep_their_samples():
    fine = np.linspace(-3, 3, 60_001)
    expected = fp.steady_state(fp.Problem("-x - sin(x)", 1, (-3, 3))).density
    for drift in (lambda x: -x - np.sin(x), fp.Table(fine, -fine - np.sin(fine))):
        assert fp.steady_state(fp.Problem(drift, 1, (-3, 3))).density == approx(expected, abs=1e-8)


def test_a_jump_that_moves_or_is_swept(backend):
    a = np.array([-0.31, 0.2345])
    problem = fp.Problem("-sign(x - a - v*t)", 1, (-9, 9), fp.Point("a"), params={"a": 0, "v": 0.5})
    found = fp.steady_state(problem.replace(drift="-sign(x - a)"), sweep={"a": a}, backend=backend)
    assert found.mean == approx(a, abs=1e-3)
    # In the moving frame the two slopes are 1.5 and 0.5, so the mean lags by 2/3.
    if backend == "numba":
        moving = fp.solve(problem.replace(domain=(-6, 30)), [40], dt=0.05, cells=729)
        assert moving.mean == approx([20 - 2 / 3], abs=2e-2)


@pytest.mark.parametrize(
    ("source", "mass"),
    [
        ("1000*(x < 0.001)", 1),
        ("exp(-((x - 0.4)/1e-7)^2)", 1e-7 * sqrt(pi)),
        ("1e-5/(1e-10 + (x - 0.5)^2)", pi - 4e-5),
        ("1/sqrt(x)", 2),
        (lambda x: 500.0 * (np.abs(x - 0.3) < 0.001), 1),
        (fp.Table([0, 0.3, 0.3001, 0.3002, 1], [0, 0, 1e4, 0, 0]), 1),
    ],
)
def test_narrow_sources_and_starts_have_their_mass(source, mass):
    assert fp.solve(fp.Problem(0, 1, (0, 1), source=source), [1]).mass == approx([mass], rel=1e-4)
    start = fp.Problem(0, 1, (0, 1), source, normalize=False)
    assert fp.solve(start, [0, 1]).mass == approx([mass] * 2, rel=1e-4)


@pytest.mark.parametrize(
    "start", [fp.Gaussian(1.013, 1e-5), fp.Uniform(1.012, 1.014), "abs(x - 1.013) < 1e-4"]
)
def test_a_narrow_start_keeps_its_position(start):
    assert fp.solve(fp.Problem(0, 1, (-6, 8), start), [1], cells=243).mean == approx(
        [1.013], abs=1e-6
    )


def test_narrow_terms_in_the_plane():
    for source, mass in [("(x - 1)^2 + y^2 < 1e-6", 1e-6 * pi), ("abs(y - 0.01) < 1e-5", 2e-4)]:
        found = fp.steady_state(
            fp.Problem((0, 0), 1, BOX, source=source, loss=1), cells=81, estimate_error=False
        )
        assert found.mass == approx(mass, rel=1e-3)
    sigma = ("where(abs(x - 0.5) < 0.001, 0.03, 1)", 1)
    problem = fp.Problem(
        (0, 0),
        sigma,
        ((0, 1), (0, 1)),
        fp.Point(0, 0.5),
        boundary=(RIGHT, "reflecting"),
        calculus="isothermal",
    )
    assert fp.first_passage(problem, cells=54).mean_time == approx(
        0.998 + 0.002 / 0.03**2, rel=1e-3
    )


def test_expectations_of_rough_functions():
    a = np.array([0, 0.3, 3.0])
    found = fp.steady_state(fp.Problem("-x", 1, (-6, 6), params={"a": 0}), sweep={"a": a})
    assert found.expectation("x > a") == approx(stats.norm.sf(a * sqrt(2)), rel=1e-5)
    assert found.expectation(lambda x: np.abs(x)) == approx(1 / sqrt(pi), rel=1e-6)
    assert found.expectation("abs(x - 0.1) < 1e-6") == approx(
        2e-6 * exp(-0.01) / sqrt(pi), rel=1e-5
    )
    assert fp.steady_state(fp.Problem("0.75 - x", "sqrt(x)", (0, 10))).expectation("1/x") == approx(
        4, rel=1e-2
    )
    plane = fp.steady_state(fp.Problem(("-x", "-y"), 1, BOX), cells=81)
    assert plane.expectation("x^2 + y^2 < 1") == approx(1 - exp(-1), rel=1e-3)
    start = fp.solve(fp.Problem(0, 1, (0, 1), fp.Uniform(0.3, 0.6)), [0])
    assert 0 <= start.expectation("x < 0.299") < 1e-2 and start.expectation("x < 0.9") == approx(1)


def test_an_expectation_that_the_cells_cannot_give_warns():
    found = fp.steady_state(fp.Problem("-x", 0.06, (-5, 5)))
    with pytest.warns(fp.AccuracyWarning, match="expectation"):
        found.expectation("x > 0.15")


@pytest.mark.parametrize(
    ("source", "mass"),
    [
        ("1000*(sin(t) > 0.999999)", 16 * 2000 * np.arccos(0.999999)),
        ("1000*(abs(37.3 + x/1000 - t) < 5e-4)", 1),
        ("1000*(Mod(t + 4.7, 10) < 1e-4)", 1),
        ("1e6*max(0, 1e-3 - abs(t - 3))", 1),
        ("1e8*((x - 0.3)^2 + (t - 37.3)^2 < 1e-8)", pi),
        ("exp(-1e8*(1 - cos(t - 1)))", 16 * sqrt(2 * pi / 1e8)),
    ],
)
def test_pulses_however_they_are_written(source, mass):
    assert fp.solve(fp.Problem(0, 1, (0, 1), source=source), [100], cells=27).mass == approx(
        [mass], rel=2e-3
    )


def test_what_cannot_be_reached_is_not():
    stock = fp.Problem(0, "0.8*x", (0, 20), fp.Point(1), boundary=LEFT)
    assert fp.solve(stock, [5]).mass == approx([1], abs=1e-12)
    ruin = fp.first_passage(stock.replace(boundary="absorbing"))
    assert ruin.probability == approx([0, 0.05], rel=5e-3) and ruin.mean_time == np.inf
    walker = fp.Problem("0.5/x", 1, (0, 2), fp.Point(1), boundary="absorbing")
    assert fp.first_passage(walker).probability == approx([0, 1], abs=1e-12)
    # With a weaker push the origin is reached, with the odds of the scale function x^0.5.
    assert fp.first_passage(walker.replace(drift="0.25/x")).probability[1] == approx(
        0.5**0.5, rel=5e-3
    )
    for cells in (None, 600):  # The pole lies on a centre, and then on a face.
        radial = fp.solve(fp.Problem("-x + 0.5/x", 1, (-4, 4), fp.Point(1)), [5], cells=cells)
        assert radial.density[0, radial.x < -0.01].max() == 0


def test_cells_are_graded_where_the_noise_vanishes():
    found = fp.steady_state(fp.Problem("0.25 - x", "sqrt(x)", (0, 8)))
    assert (found.mean, found.variance) == approx((0.25, 0.125), rel=5e-3)
    assert l1(found, stats.gamma(0.5, scale=0.5)) < 5e-3
    assert np.ptp(np.diff(fp.steady_state(fp.Problem("2 - x", "sqrt(x)", (0, 16))).edges)) < 1e-12
    n, jacobi = np.arange(1, 4), fp.Problem("0.05 - 0.1*x", "sqrt(x*(1 - x))", (0, 1))
    assert fp.relaxation_rates(jacobi, 3) == approx(n * (n - 0.8) / 2, rel=5e-3)


def test_a_linear_diffusion_is_exact_on_graded_cells():
    edges = fp.graded_edges((0, 1), power=3)
    found = fp.steady_state(fp.Problem(3, "sqrt(2*x)", (0, 1)), edges=edges)
    assert found.density / found.x**2 == approx(3, rel=1e-3)


def test_a_steep_wall_makes_no_other_face_noiseless():
    found = fp.steady_state(fp.Problem("12/x^13 - 2*(x - 2)", 1, (0, 6)))
    assert found.variance == approx(0.209575, rel=1e-3)


def test_small_numbers_keep_their_relative_accuracy():
    box = fp.solve(fp.Problem(0, 1, (0, 1), fp.Point(0.5), boundary="absorbing"), [0.1, 6])
    assert box.mass[1] == approx(4 / pi * exp(-3 * pi**2), rel=5e-3, abs=0)
    early = fp.solve(fp.Problem(0, 1, (0, 10), fp.Point(1), boundary=LEFT), [0.05, 1])
    assert early.absorbed[:, 0] == approx(special.erfc(1 / sqrt(2 * early.t)), rel=5e-3)
    walls = ("absorbing", "reflecting")
    odds = fp.Problem((-20, 0), 1, ((-1, 1), (-1, 1)), fp.Point(0, 0), boundary=walls)
    assert fp.first_passage(odds, cells=81).probability[1] == approx(exp(-40), rel=1e-6, abs=0)
    tail = fp.steady_state(fp.Problem(("y - x", "-x - y"), 1, ((-6, 6), (-6, 6)))).expectation(
        "x > 3.5"
    )
    assert tail == approx(stats.norm.sf(3.5 * sqrt(2)), rel=0.1)


def test_a_tiny_current():
    ring = fp.Problem("0.1 - sin(x)", 0.3, (0, "2*pi"), boundary="periodic")
    assert fp.steady_state(ring).current == approx(np.full(244, 6.7282e-18), rel=5e-3, abs=0)
    torus = ring.replace(
        drift=("0.1 - sin(x)", "-sin(y)"), sigma=(0.3, 1), domain=((0, "2*pi"),) * 2
    )
    found = fp.steady_state(torus, cells=(243, 27))
    assert found.current[0].mean(axis=1) * 2 * pi == approx(
        np.full(244, 6.7282e-18), rel=1e-2, abs=0
    )


def test_float32_in_any_units(backend):
    electron = fp.Problem("-1e12*x", 8.6e-20, (-4e-25, 4e-25), fp.Gaussian(0, 6e-26))
    found = fp.solve(electron, [5e-13], dt=1e-14, dtype="float32", backend=backend)
    assert found.variance == approx([3.6e-51 / np.e + 3.698e-51 * (1 - 1 / np.e)], rel=5e-3, abs=0)
    pushed = fp.Problem(-60, 1, (-1, 1), fp.Point(0), boundary="absorbing")
    odds = fp.first_passage(pushed, dtype="float32", backend=backend).probability[1]
    assert odds == approx(exp(-120), rel=5e-3, abs=0)
    with pytest.raises(fp.ProblemError, match="float32 cannot"):
        fp.steady_state(fp.Problem(0, 1, (0, 1e-45)), dtype="float32", backend=backend)


def test_equal_steps_do_not_spoil_a_point_start():
    found = fp.solve(fp.Problem("-x", 1, (-6, 6), fp.Point(1.03)), [1], cells=2187, dt=1 / 540)
    assert l1(found, stats.norm(1.03 / np.e, sqrt((1 - np.e**-2) / 2))) < 1e-5


def test_a_zwanzig_time():
    problem = fp.Problem("1500*sin(1500*x)", sqrt(2), (0, 1), fp.Point(0), boundary=RIGHT)
    expected = mean_exit_time(lambda x: np.cos(1500 * x), 1, 0, 0, 1)
    assert fp.first_passage(problem).mean_time == approx(expected, rel=1e-3)
