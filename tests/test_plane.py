"""Two dimensions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.linalg import solve_continuous_lyapunov

import fpgpu as fp
from fpgpu.assembly.equation import Equation
from fpgpu.run.arguments import make_job
from fpgpu.solvers.at_rest.stationary import generator_of
from fpgpu.tasks import TASKS
from tests import dense

SQUARE, ROTATING = ((-5, 5), (-5, 5)), ("-x + 2*y", "-y - 2*x")
coarse = pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")


def test_rotating_flow():
    found = fp.steady_state(fp.Problem(ROTATING, 1, SQUARE))
    assert found.density.shape == (243, 243)
    assert found.covariance == approx(np.eye(2) / 2, abs=5e-3)
    assert found.cycles > 0 and not found.direct
    along_x, along_y = found.current
    assert np.abs(np.diff(along_x, axis=0) + np.diff(along_y, axis=1)).max() < 1e-8


@coarse
def test_noise_in_one_variable():
    found = fp.steady_state(fp.Problem(("y", "-x - y"), (0, 1), ((-4, 4), (-4, 4))))
    assert found.covariance == approx(np.eye(2) / 2, abs=0.05)


def test_lyapunov_covariance_at_second_order():
    matrix, counts = np.array([[-1, 0.7], [-0.4, -1.5]]), np.array([60, 120, 240])
    problem = fp.Problem(("-x + 0.7*y", "-0.4*x - 1.5*y"), (1, 0.8), ((-4.5, 4.5), (-3, 3)))
    exact = solve_continuous_lyapunov(matrix, -np.diag([1, 0.64]))
    errors = [
        np.abs(fp.steady_state(problem, cells=int(n)).covariance - exact).max() for n in counts
    ]
    assert dense.fitted_order(1 / counts, errors) == approx(2, abs=0.1)


@pytest.mark.parametrize(
    "walls", [("reflecting", "periodic"), (("absorbing", "reflecting"), "absorbing")]
)
def test_a_separable_problem_is_a_product(walls):
    parts = [
        ("x - x^3 + sin(t)", "0.8 + 0.1*x", (-2, 2), 50),
        ("0.5 - sin(x)", 1, (-np.pi, np.pi), 41),
    ]
    lines = [
        fp.solve(
            fp.Problem(*part[:3], fp.Gaussian(0.5, 0.5), boundary=wall),
            [0.5],
            cells=part[3],
            tol=1e-7,
        )
        for part, wall in zip(parts, walls, strict=True)
    ]
    drift, sigma, domain, cells = zip(*parts, strict=True)
    problem = fp.Problem(
        (drift[0], "0.5 - sin(y)"), sigma, domain, fp.Gaussian(0.5, 0.5), boundary=walls
    )
    found = fp.solve(problem, [0.5], cells=cells, estimate_error=True)
    gap = np.abs(found.density[0] - np.outer(lines[0].density[0], lines[1].density[0]))
    assert np.diff(found.edges[0]) @ gap @ np.diff(found.edges[1]) < 1e-4
    assert found.mass + found.absorbed.sum(-1) == approx(1, abs=1e-12)
    assert 0 < found.error_estimate < 0.01


@coarse
@pytest.mark.parametrize("dt", [0.01, 1, 100])
@pytest.mark.parametrize(
    ("drift", "sigma", "half"),
    [
        (ROTATING, 1, 5),
        (("x - x^3", "-y"), 0.2, 2),
        (ROTATING, (1, 0.1), 5),
        (("y", "x - x^3 - 0.3*y"), (0, 0.77), 4),
    ],
)
def test_auto_always_converges(drift, sigma, half, dt):
    problem = fp.Problem(drift, sigma, ((-half, half),) * 2, fp.Gaussian((0.5, 0), 0.4))
    found, direct = (fp.solve(problem, [dt], dt=dt, cycle=cycle) for cycle in ("auto", "exact"))
    assert np.abs(found.density - direct.density).sum() * (2 * half / 243) ** 2 < 1e-7
    assert found.density.min() >= 0 and found.mass_error < 1e-7
    assert found.mass == approx(1, abs=1e-10)
    assert direct.direct


@coarse
def test_a_stalled_cycle_raises_or_goes_direct():
    problem = fp.Problem(("y", "x - x^3 - 0.3*y"), (0, 0.77), ((-4, 4), (-4, 4)), fp.Point(1, 0))
    with pytest.raises(fp.ConvergenceError, match="stalled"):
        fp.solve(problem, [100], dt=100, cells=81, cycle=fp.RedBlack(max_cycles=10))
    assert fp.solve(problem, [500], dt=100, cells=81).direct


def eliminate_without_subtracting(matrix):
    """The Grassmann–Taksar–Heyman steady state of a dense generator."""
    rates = -matrix
    for last in range(len(rates) - 1, 0, -1):
        rates[last, :last] /= rates[:last, last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    masses = np.ones(len(rates))
    for cell in range(1, len(rates)):
        masses[cell] = rates[cell, :cell] @ masses[:cell]
    return masses / masses.sum()


@coarse
@pytest.mark.parametrize("barrier", [10, 20, 35, 50])
def test_metastable_weights(barrier):
    sigma, domain, tilt = np.sqrt(0.5 / barrier), ((-1.6, 1.6), (-0.8, 0.8)), 0.15 / barrier
    found = fp.steady_state(fp.Problem((f"x - x^3 + {tilt}", "-y"), sigma, domain), cells=(120, 60))
    line = fp.steady_state(fp.Problem(f"x - x^3 + {tilt}", sigma, domain[0]), cells=120)
    assert 0.1 < line.expectation("x < 0") < 0.4
    assert found.expectation("x < 0") == approx(line.expectation("x < 0"), abs=1e-6)

    # With a circulating current there is no closed form.
    problem = fp.Problem((f"x - x^3 - 2*x*y^2 + {tilt}", "-(1 + x^2)*y + 0.1*x"), sigma, domain)
    job = make_job(TASKS["steady_state"], problem, None, {"cells": (40, 15)})
    system = generator_of(Equation(problem, job.request.user_grid, job.request.sweep.block(0, 1)))
    expected = eliminate_without_subtracting(dense.matrix_of(system))
    assert_allclose(
        (
            fp.steady_state(problem, cells=(40, 15), flux="chang-cooper").density
            * job.request.user_grid.volumes
        ).ravel(),
        expected,
        rtol=0,
        atol=1e-7,
    )


@coarse
def test_many_wells():
    problem = fp.Problem(("sin(5*x) + 0.002", "sin(4*y) - 0.003"), 0.14, ((-3, 3), (-3, 3)))
    lines = [
        fp.steady_state(fp.Problem(drift, 0.14, (-3, 3)), cells=90).density
        for drift in ("sin(5*x) + 0.002", "sin(4*x) - 0.003")
    ]
    assert_allclose(fp.steady_state(problem, cells=90).density, np.outer(*lines), rtol=0, atol=1e-6)


def test_first_passage_from_a_square():
    problem = fp.Problem((0, 0), 1, ((0, 1), (0, 1)), fp.Point((0.5, 0.5)), boundary="absorbing")
    found = fp.first_passage(problem, cells=101, sweep={"sigma": [1, 2]})
    assert found.probability == approx(np.full((2, 4), 0.25), abs=1e-7)
    assert found.mean_time == approx(0.147343 / np.array([1, 4]), rel=1e-3)


@coarse
def test_escape_over_a_high_barrier():
    walls = ("reflecting", "absorbing")
    line = fp.first_passage(
        fp.Problem("x - x^3", 0.11, (-1.6, 0.5), fp.Point(-1), boundary=walls), cells=90
    )
    problem = fp.Problem(
        ("x - x^3", "-y"),
        0.11,
        ((-1.6, 0.5), (-0.5, 0.5)),
        fp.Point(-1, 0),
        boundary=(walls, "reflecting"),
    )
    assert line.mean_time > 1e18
    assert fp.first_passage(problem, cells=(90, 30)).mean_time == approx(line.mean_time, rel=1e-6)


@coarse
@pytest.mark.parametrize("cells", [(2, 3), (5, 40), (31, 20)])
@pytest.mark.parametrize("walls", ["reflecting", "periodic", ("absorbing", "periodic")])
def test_backends_agree_with_numpy(fast_backend, cells, walls):
    moving = fp.Problem(
        ("y*t - a*x", "-x"),
        (1, "1 + 0.2*x"),
        ((-2, 2), (-1, 1)),
        "exp(-x^2)",
        params={"a": 1},
        boundary=walls,
        source="y^2",
        loss="x > 0",
    )
    options = {"dt": 0.01, "cells": cells, "sweep": {"a": [1, 2]}, "estimate_error": False}
    found, expected = (
        fp.solve(moving, [0.03], backend=name, **options) for name in (fast_backend, "numpy")
    )
    assert found.density.shape == (2, 1, *cells)
    for name in ("density", "absorbed", "lost", "cycles"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-11)


@coarse
@pytest.mark.parametrize("sigma", [1, (1, 0.05)])
def test_steady_states_agree_with_a_direct_solve(backend, sigma):
    """The second needs lines and BiCGStab."""
    problem = fp.Problem(("-x + 0.1*y", "-0.01*y"), sigma, ((-3, 3), (-1, 1)))
    found = fp.steady_state(problem, cells=(30, 24), cycle="red-black", backend=backend)
    assert_allclose(
        found.density,
        fp.steady_state(problem, cells=(30, 24), cycle="exact").density,
        rtol=0,
        atol=1e-6,
    )
    assert not found.direct


def test_float32(backend):
    problem = fp.Problem(ROTATING, 1.5, SQUARE, fp.Gaussian(0, 1))
    options = {"dt": 0.02, "cells": 30, "estimate_error": False}
    found = fp.solve(problem, [0.1], dtype="float32", backend=backend, **options)
    assert found.density.dtype == np.float32
    assert_allclose(found.density, fp.solve(problem, [0.1], **options).density, rtol=0, atol=1e-5)
