"""Resets and jumps by an amount, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import ndtr

import fpgpu as fp
from fpgpu.grid.axes import Axis
from fpgpu.model.walls import walls_of
from fpgpu.quadrature.landing import Law, relays
from tests.truths import merton_call

LINE = (-np.inf, np.inf)
at_both_accuracies = pytest.mark.parametrize("accuracy", [5e-3, 1e-6])
SEARCH = fp.Problem(0, 1, LINE, fp.Point(0), jumps=fp.Jumps(rate=2, to=fp.Point(0)))
CRASHES = fp.Jumps(rate=1, by=fp.Gaussian(-0.1, 0.15))
MERTON = fp.Problem(0.1149257, 0.2, LINE, fp.Point(0), loss=0.05, jumps=CRASHES)
AMOUNTS = [
    (fp.Point(0.37), 0.37, 0),
    (fp.Gaussian(0.2, 0.3), 0.2, 0.09),
    (fp.Uniform(-0.2, 1), 0.4, 0.12),
]


@at_both_accuracies
def test_a_search_with_resetting(accuracy, backend):
    """Evans and Majumdar (2011)."""
    options = {"accuracy": accuracy, "backend": backend}
    rest = fp.steady_state(SEARCH, **options)
    assert np.abs(rest.density - np.exp(-2 * np.abs(rest.x))) @ np.diff(rest.edges) < accuracy
    target = SEARCH.replace(domain=(-np.inf, 1), boundary="absorbing")
    assert_allclose(fp.first_passage(target, **options).mean_time, np.expm1(2) / 2, accuracy)
    spread = fp.solve(SEARCH, [0.1, 1, 5], **options)
    assert_allclose(spread.variance, -np.expm1(-2 * spread.t) / 2, 2 * accuracy)


@at_both_accuracies
def test_mertons_model(accuracy, backend):
    found = fp.solve(MERTON, [1], accuracy=accuracy, backend=backend)
    assert_allclose(found.expectation("100*max(exp(x) - 1, 0)"), merton_call(), accuracy)
    assert found.on_cpu == ("all",)


@pytest.mark.parametrize("options", [{}, {"scheme": "bdf2"}, {"dt": 0.01, "accuracy": 1e-3}])
@pytest.mark.parametrize(("amount", "mean", "variance"), AMOUNTS)
def test_the_moments_of_shot_noise(amount, mean, variance, options):
    problem = fp.Problem("-x", 0.5, LINE, fp.Point(0), jumps=fp.Jumps(3, by=amount))
    limit = (0.25 + 3 * (mean**2 + variance)) / 2
    found = fp.solve(problem, [1], **options)
    assert_allclose(
        [found.mean, found.variance], [[-3 * mean * np.expm1(-1)], [-limit * np.expm1(-2)]], 5e-3
    )
    rest = fp.steady_state(problem)
    assert_allclose([rest.mean, rest.variance], [3 * mean, limit], 5e-3)


def test_rates_and_amounts_that_vary():
    jumps = [fp.Jumps("2*t", by=fp.Gaussian("m", 0.3)), fp.Jumps(1, by="t/2")]
    problem = fp.Problem(0, 0.3, (-4, 6), fp.Point(0), params={"m": 0}, jumps=jumps)
    found = fp.solve(problem, [1], sweep={"m": [0.0, 0.2]})
    assert_allclose(found.mean[:, 0], [0.25, 0.45], 1e-3)
    assert_allclose(found.variance[:, 0], 0.18 + 1 / 12 + np.array([0, 0.04]), 5e-3)


def test_jumps_that_are_far_shorter_than_a_cell():
    problem = fp.Problem(0, 0.5, (-5, 6), fp.Point(0), jumps=fp.Jumps(1000, by=1e-3))
    assert_allclose(fp.solve(problem, [1]).variance, 0.251, 1e-2)


def test_jumps_round_a_ring():
    jumps = fp.Jumps(2, by=fp.Uniform(0, 8))
    ring = fp.Problem(0, 0.3, (0, "2*pi"), fp.Gaussian(1, 0.3), boundary="periodic", jumps=jumps)
    exact = np.exp(1j - 0.09 + 2 * (np.expm1(8j) / 8j - 1)).real
    assert_allclose(fp.solve(ring, [1], accuracy=1e-6).expectation("cos(x)"), exact, 1e-6)


@pytest.mark.parametrize("kind", ["to", "by"])
def test_a_jump_past_a_wall(kind):
    """With hardly any noise, the first jump from 0 decides."""
    jumps = fp.Jumps(1, **{kind: fp.Gaussian(0.5, 1)})
    problem = fp.Problem(0, 0.05, (-1, 1), fp.Gaussian(0, 0.01), jumps=jumps, boundary="absorbing")
    options = {"cells": 2187, "estimate_error": False}
    assert_allclose(fp.solve(problem, [0], **options).outflow[0], ndtr([-1.5, -0.5]), 1e-3)
    kept = fp.solve(problem.replace(boundary="reflecting"), [1e-3], **options)
    assert_allclose(kept.mass, 1, 1e-12)
    assert_allclose(kept.wall_mass[0] / 1e-3, ndtr([-1.46, -0.46]), 5e-3)


@pytest.mark.parametrize("wall", ["absorbing", fp.Reactive(1), fp.Reinjecting(0.2), fp.Held(0.5)])
@pytest.mark.parametrize("options", [{}, {"dt": 0.01}, {"dt": 0.01, "cycle": "red-black"}])
def test_mass_balances_and_stays_positive(wall, options):
    jumps = [fp.Jumps("1 + x^2", by=fp.Uniform(-1, 1.5)), fp.Jumps(1, to=fp.Gaussian(0.5, 0.5))]
    walls = ("reflecting", wall)
    problem = fp.Problem("-x", 0.7, (-1, 1), fp.Point(0), loss=0.3, boundary=walls, jumps=jumps)
    found = fp.solve(problem, [0.3, 1], **options)
    assert_allclose(found.mass + found.absorbed.sum(axis=1) + found.lost, 1 + found.added, 1e-9)
    assert found.density.min() >= 0 and found.mass_error < 1e-7


def test_jumps_between_walls_that_move():
    jumps = [fp.Jumps(1, by=fp.Gaussian(0.2, 0.3)), fp.Jumps(1, to=0.5)]
    fixed = fp.Problem(0, 0.5, (-5, 5), fp.Point(0), jumps=jumps)
    moving = fp.solve(fixed.replace(domain=("-5 - t", "5 + 2*t")), [1])
    assert_allclose(moving.mean, 0.7 * -np.expm1(-1), 2e-3)


def test_jumps_beside_a_mean_field():
    problem = fp.Problem("mean(x) - x", 0.5, (-4, 6), fp.Point(0), jumps=fp.Jumps(2, by=0.3))
    assert_allclose(fp.solve(problem, [1]).mean, 0.6, 2e-3)


def test_a_reset_in_the_plane():
    jumps = fp.Jumps(1, to=fp.Gaussian((1, 0), 0.5))
    problem = fp.Problem(("-x", "-y"), 1, ((-5, 5), (-5, 5)), fp.Gaussian((0, 0), 0.5), jumps=jumps)
    assert_allclose(fp.solve(problem, [1]).mean[0], [-np.expm1(-2) / 2, 0], atol=1e-3)
    assert_allclose(fp.steady_state(problem).mean, [0.5, 0], atol=1e-3)


def test_jumps_may_carry_mass_off_for_ever():
    """The drift alone would bring it all back."""
    jumps = fp.Jumps(2, by=1)
    problem = fp.Problem(-1, 1, (0, np.inf), fp.Point(1), boundary="absorbing", jumps=jumps)
    found = fp.first_passage(problem)
    root = brentq(lambda k: k + k * k / 2 + 2 * np.expm1(-k), 0.1, 5)
    assert found.mean_time == np.inf
    assert_allclose(found.probability[0], np.exp(-root), 5e-3)
    assert_allclose(fp.backward(problem, exits={"left": 1}).at(1), np.exp(-root), 5e-3)


@pytest.mark.parametrize("law", [Law(0.3), Law(-0.1, std=0.15), Law(0.1, half_width=0.8)])
def test_relays_grow_no_faster_than_the_cells(law):
    def entries(cells):
        axis = Axis(np.linspace(-3, 3, cells + 1), *walls_of("absorbing", 1))
        found, shares = relays(axis, law)
        assert_allclose(shares.sum(axis=0), 1)
        return found.collect.nnz + found.onward.nnz

    assert entries(20_000) < 15 * entries(2_000)


@pytest.mark.parametrize(
    ("jumps", "words"),
    [
        (lambda: fp.Jumps(1), "either to"),
        (lambda: fp.Jumps(1, to=0, by=1), "either to"),
        (lambda: fp.Jumps(-1, to=0), "negative"),
        (lambda: fp.Jumps("x", to=0), "negative"),
        (lambda: fp.Jumps(1, to=5), "outside the domain"),
        (lambda: fp.Jumps(1, by=fp.Gaussian(0, 0)), "not positive"),
        (lambda: fp.Jumps(1, by=[1, 2]), "Give a Point"),
        (lambda: 2.0, "Give fp.Jumps"),
    ],
)
def test_bad_jumps(jumps, words):
    with pytest.raises(fp.ProblemError, match=words):
        fp.solve(fp.Problem(0, 1, (-1, 1), fp.Point(0), jumps=jumps()), [1])


# Just beside a face of the default cells, and so of all finer ones
BESIDE_FACES = [0.013, 20.55 * 2 / 243]


@pytest.mark.parametrize("place", BESIDE_FACES)
@pytest.mark.parametrize("shape", [fp.Point, lambda place: fp.Gaussian(place, 1e-6)])
def test_a_reset_beside_a_face(place, shape):
    jumps = fp.Jumps(2, to=shape(place))
    rest = fp.steady_state(fp.Problem(0, 1, (-1, 1), jumps=jumps), accuracy=1e-8)
    lower, upper = np.minimum(rest.x, place), np.maximum(rest.x, place)
    truth = 2 * np.cosh(2 * (lower + 1)) * np.cosh(2 * (1 - upper)) / np.sinh(4)
    assert np.abs(rest.density - truth) @ np.diff(rest.edges) < 1e-8


@pytest.mark.parametrize("amount", BESIDE_FACES)
def test_a_jump_that_ends_beside_a_face(amount):
    jumps = fp.Jumps(1, by=fp.Point(amount))
    ring = fp.Problem(0, 0.3, (-1, 1), "1 + cos(pi*x)", boundary="periodic", jumps=jumps)
    found = fp.solve(ring, [1], accuracy=1e-8)
    wave = np.exp(1j * np.pi * found.x - 0.045 * np.pi**2 + np.expm1(-1j * np.pi * amount))
    assert np.abs(found.density[0] - (1 + wave.real) / 2) @ np.diff(found.edges) < 1e-8


@pytest.mark.parametrize("place", [*BESIDE_FACES, 0.41])
def test_a_point_of_return_beside_a_face(place):
    walls = ("reflecting", fp.Reinjecting(place))
    rest = fp.steady_state(fp.Problem(0, 1, (-1, 1), boundary=walls), accuracy=1e-8)
    truth = (1 - np.maximum(rest.x, place)) / (2 - (1 + place) ** 2 / 2)
    assert np.abs(rest.density - truth) @ np.diff(rest.edges) < 1e-8


def test_a_wave_that_resets_send_round_is_not_damped_away():
    firing = fp.Jumps("200*(x > 1)", to=fp.Gaussian(0, 0.02))
    clock = fp.Problem(1, 0.03, (-0.3, 1.5), fp.Gaussian(0.3, 0.05), jumps=firing)
    options = {"cells": 1458, "estimate_error": False}
    by_steps = fp.solve(clock, [20], dt=0.002, **options)
    assert abs(by_steps.mean - 0.5) > 0.1  # The mean at rest
    assert_allclose(fp.solve(clock, [20], **options).mean, by_steps.mean, 1e-2)
