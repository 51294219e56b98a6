"""The stencil of high order and the series in its operator, against closed forms and SciPy."""

import numpy as np
import pytest
from numpy import inf, pi
from numpy.testing import assert_allclose
from pytest import approx
from scipy import linalg, stats
from scipy.integrate import solve_ivp

import fpgpu as fp
from fpgpu.accuracy.high_order import choice
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.differences import differences
from fpgpu.linalg.explicit.passes import Passes
from fpgpu.linalg.explicit.propagator import Propagator
from fpgpu.model.sweep import Sweep
from fpgpu.stencil.equation import NodalEquation

BOX = ((-6, 6), (-6, 6))
SPRING = fp.Problem(("y", "-x - 0.1*y"), (0, 0.2**0.5), BOX, fp.Gaussian((2, 0), 0.5))


def linear_law(drift, noise, mean, covariance, t, force=lambda t: 0):
    def rates(t, state):
        m, c = state[:2], state[2:].reshape(2, 2)
        return np.append(drift @ m + force(t), drift @ c + c @ drift.T + noise)

    end = solve_ivp(rates, (0, t), np.append(mean, covariance), rtol=1e-10, atol=1e-12).y[:, -1]
    return stats.multivariate_normal(end[:2], end[2:].reshape(2, 2))


def distance(found, law):
    points = np.stack(np.meshgrid(found.x, found.y, indexing="ij"), axis=-1)
    areas = np.outer(*map(np.diff, found.edges))
    return (np.abs(found.density.reshape(-1, *areas.shape)[-1] - law.pdf(points)) * areas).sum()


def on_nodes(problem, count):
    pairs = zip(problem.intervals, problem.walls, strict=True)
    grid = Grid(tuple(Axis(np.linspace(*ends, 28), walls) for ends, walls in pairs))
    return NodalEquation.over(Equation(problem, grid, Sweep({}).block(0, 1)), (count,) * 2)


@pytest.fixture
def patient(monkeypatch):
    """The stencil goes on even where finite volumes would do."""
    monkeypatch.setattr(choice, "plain_errors", lambda job, _, own: np.full(len(own.block), inf))


def test_the_differences_sum_by_parts():
    line = differences(20, False)
    walls = np.diag([-1] + [0] * 18 + [1])
    assert_allclose(line.skew + line.skew.T, walls, atol=1e-12)
    assert np.linalg.eigvalsh(line.stiffness).min() > -1e-12
    assert line.weights @ np.linspace(0, 1, 20) ** 4 / 19 == approx(1 / 5, rel=1e-10)


def test_the_operator_is_of_order_six():
    flow = fp.Problem(("-x + 2*y", "-y - 2*x"), 1, BOX)
    errors = []
    for count in (60, 120):
        equation = on_nodes(flow, count)
        x, y = np.ix_(*(axis.centres for axis in equation.grid.axes))
        masses = (np.exp(-x * x - y * y) * equation.grid.volumes)[None]
        errors.append(np.abs(equation.system().matrix @ masses).sum())
    assert np.log2(errors[0] / errors[1]) > 5.7


@pytest.mark.parametrize("walls", ["reflecting", "absorbing", "periodic", fp.Reactive(2)])
def test_the_series_is_the_exponential(walls):
    problem = fp.Problem(("3*sin(y)", "1 - cos(x)"), (0.3, 1), ((0, 2 * pi),) * 2, boundary=walls)
    matrix = on_nodes(problem, 16).system().matrix
    start = np.random.default_rng(0).random(matrix.shape)
    found = Propagator(Passes(matrix), 1e-12).advance(start, None, 2.0)
    true = linalg.expm(2 * matrix.whole().toarray()) @ start.ravel()
    assert np.abs(found.values.ravel() - true).sum() < max(found.error[0], 1e-11 * start.sum())
    assert found.error[0] < 1e-8 * start.sum()


def test_four_turns_of_an_oscillator():
    found = fp.solve(SPRING, [8 * pi])
    law = linear_law(
        np.array([[0, 1], [-1, -0.1]]), np.diag([0, 0.2]), [2, 0], np.eye(2) / 4, 8 * pi
    )
    assert found.high_order and found.density.min() >= 0
    assert distance(found, law) < found.error_estimate < 5e-3
    assert (found.density * np.outer(*map(np.diff, found.edges))).sum() == approx(1, abs=1e-12)


def test_every_backend_agrees(fast_backend):
    options = {"cells": 40, "accuracy": 0.05}
    problem = SPRING.replace(initial=fp.Gaussian((1, 0), 1))
    ours, reference = (
        fp.solve(problem, [0.3], backend=a, **options) for a in (fast_backend, "numpy")
    )
    assert ours.high_order and reference.high_order
    assert_allclose(ours.density, reference.density, atol=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_random_linear_flows_are_within_their_estimates(seed):
    rng = np.random.default_rng(seed)
    drift = (rng.uniform(-2, 2, (2, 2)) * [[0.2, 1], [1, 0.2]] - 1.5 * np.eye(2)).round(2)
    a, b, rho, wave = rng.uniform([0.4, 0.4, -0.9, 0], [1, 1, 0.9, 1]).round(2)
    wave *= seed % 2
    parts = [f"{row[0]}*x + {row[1]}*y" for row in drift]
    parts[0] += f" + {wave}*sin(3*t)" * bool(wave)
    problem = fp.Problem(tuple(parts), (a, b), BOX, fp.Gaussian((1, -1), 0.4), correlation=rho)
    found = fp.solve(problem, [1])
    noise = np.array([[a * a, a * b * rho], [a * b * rho, b * b]])
    law = linear_law(
        drift, noise, [1, -1], 0.16 * np.eye(2), 1, lambda t: [wave * np.sin(3 * t), 0]
    )
    assert found.high_order
    assert distance(found, law) < 1.5 * found.error_estimate


def test_a_thin_ridge_of_correlated_noise():
    found = fp.steady_state(fp.Problem(("-x", "-y"), 1, ((-3, 3),) * 2, correlation=0.98))
    assert distance(found, stats.multivariate_normal([0, 0], [[0.5, 0.49], [0.49, 0.5]])) < 5e-3


@pytest.mark.parametrize("wall", ["absorbing", fp.Reactive(1.5), fp.Held(0.3), fp.Inflow("t")])
def test_each_wall_gives_what_it_does_on_a_line(patient, wall):
    line = fp.Problem("0.5 - x", 1, (-1, 1.5), fp.Gaussian(0.2, 0.2), boundary=(wall, "absorbing"))
    start = fp.Gaussian((0.2, 0.5), (0.2, 1e4))
    walls = (line.boundary, "periodic")
    plane = fp.Problem(("0.5 - x", 1), 1, ((-1, 1.5), (0, 1)), start, boundary=walls)
    found, true = fp.solve(plane, [0.5], accuracy=1e-4), fp.solve(line, [0.5], accuracy=1e-7)
    assert found.high_order
    assert_allclose(found.absorbed[0, :2], true.absorbed[0], rtol=1e-4, atol=1e-9)
    assert np.abs(found.density[0, :, 7] - true.density[0]).sum() < 1e-4 * true.density.sum()


def test_a_jump_in_the_drift_is_left_to_finite_volumes(patient):
    found = fp.steady_state(fp.Problem(("-sign(x)", "-y"), 1, ((-7, 7), (-4, 4))))
    assert not found.high_order and found.variance[0] == approx(0.5, rel=5e-3)


def test_a_start_that_the_nodes_miss_is_not_lost():
    start = "exp(-x^2 - y^2) + 1e4*exp(-((x - 1.53)^2 + (y - 0.77)^2)/1e-4)"
    found = fp.solve(fp.Problem(("-x", "-y"), 1, BOX, start), [1])
    assert found.mean[0] == approx(np.array([1.53, 0.77]) / 2 / np.e, rel=5e-3)


def test_the_papers_scheme_never_takes_it():
    assert not fp.solve(SPRING.replace(sigma=2), [0.2], flux="chang-cooper").high_order


def test_modes_of_a_lightly_damped_oscillator():
    found = fp.modes(SPRING, 2)
    assert found.high_order
    assert found.rates == approx(0.05, rel=1e-3)
    assert np.abs(found.frequencies) == approx((1 - 0.05**2) ** 0.5, rel=1e-4)


def test_backward_with_correlated_noises():
    plane = ((-inf, inf),) * 2
    problem = fp.Problem(("-x", "-y"), 1, plane, correlation=0.5)
    found = fp.backward(problem, "x*y", [1])
    assert found.at(1, 1) == approx(np.exp(-2) + 0.25 * (1 - np.exp(-2)), rel=1e-3)


def test_backward_and_forward_agree_on_a_correlated_race():
    box = ((-4, 1), (-4, 1))
    race = fp.Problem((1.5, 1), 1, box, fp.Point(0, 0), correlation=-0.5, boundary="absorbing")
    values = fp.backward(race, running=1, accuracy=0.05)
    assert values.at(0, 0) == approx(fp.first_passage(race).mean_time, rel=2e-3)


def test_backward_follows_terms_that_vary(patient):
    problem = fp.Problem(("sin(t)", "0"), 1, ((0, 2 * pi),) * 2, boundary="periodic")
    found = fp.backward(problem, "sin(x)*cos(y)", [1])
    assert found.high_order
    assert found.at(1, 0.5) == approx(np.sin(2 - np.cos(1)) * np.cos(0.5) / np.e, rel=1e-3)


def test_moments_around_a_ring_keep_the_order():
    torus = fp.Problem(("sin(x - 1)", "0.5"), 1, ((0, 2 * pi),) * 2, "1", boundary="periodic")
    found = fp.solve(torus, [1], accuracy=1e-6)
    line = fp.Problem("sin(x - 1)", 1, (0, 2 * pi), "1", boundary="periodic")
    assert found.high_order
    true = fp.solve(line, [1], accuracy=1e-9).variance[0]
    assert found.variance[0] == approx([true, pi**2 / 3], rel=2e-6)
