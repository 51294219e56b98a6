"""The Chebyshev series in the resolvent, against the exact exponential on the same cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from tests.exponential import exact

pytestmark = pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
WELL = fp.Problem("x - x^3", 0.5, (-3, 3), fp.Gaussian(0, 0.2))
WALLS = [
    "reflecting",
    "absorbing",
    "periodic",
    ("absorbing", "reflecting"),
    ("reflecting", fp.Reinjecting(-0.2)),
    (fp.Reinjecting(0.5), fp.Reinjecting(-0.9)),
    (fp.Reactive(0.7), fp.Held(0.3)),
    (fp.Inflow(0.4), "absorbing"),
]


def random_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    a, b, c = rng.normal(size=3) * 10 ** rng.uniform(-1, 1)
    s = 10 ** rng.uniform(-1.3, 0.3)
    problem = fp.Problem(
        pick(f"{a} + {b}*x", f"{a}*sin(pi*x) + {c}", f"{b}*sign(x - 0.3)", f"{c}*(x - 3*x^3)", a),
        pick(s, s, f"{s}*sqrt(1.01 - x^2)", f"{s}*(1.5 + sin(pi*x))"),
        (-1, 1),
        pick(
            fp.Point(rng.uniform(-0.9, 0.9)),
            fp.Gaussian(0.2, 10 ** rng.uniform(-2, 0)),
            fp.Uniform(-1, 0.1),
            "1 + cos(9*pi*x)",
        ),
        loss=pick(None, None, 2, "5*x^2"),
        source=pick(None, None, None, "x < 0"),
        boundary=pick(*WALLS),
    )
    cells = pick(7, 16, 30, 50, 100)
    inner = np.cumsum(rng.uniform(0.2, 1, cells))
    return problem, {
        "times": np.sort(10 ** rng.uniform(-3, 0, pick(1, 2, 4))) * 10 ** rng.uniform(-1, 1.7),
        "tol": pick(1e-4, 1e-4, 1e-8),
        **pick({"cells": cells}, {"edges": np.append(0, inner) * 2 / inner[-1] - 1}),
    }


def l1_errors(solution, truth):
    """For each output, over the mass that is left."""
    widths = np.diff(solution.edges)
    return np.abs(solution.density - truth.density) @ widths / (truth.density @ widths + 1e-30)


def assert_exact(problem, options, backend="numba"):
    solution = fp.solve(problem, backend=backend, estimate_error=False, **options)
    truth = exact(problem, **options)
    tol = options.get("tol", 1e-4)
    assert l1_errors(solution, truth).max() < tol
    assert solution.density.min() >= 0
    assert solution.mass_error < 1e-12
    assert_allclose(solution.lost, truth.lost, rtol=tol, atol=1e-15)
    if not any(wall.feeds for wall in problem.walls[0]):
        # Flows are followed down to 1e-5 of their last total, and 1e-15 of the mass.
        floor = np.maximum(1e-5 * truth.absorbed[-1], 1e-15 * solution.mass.max(initial=1))
        assert (
            np.abs(solution.absorbed - truth.absorbed)
            <= 10 * tol * np.maximum(truth.absorbed, floor)
        ).all()
    return solution, truth


@pytest.mark.parametrize("seed", range(40))
def test_random_problems_match_the_exponential(backend, seed):
    assert_exact(*random_case(seed), backend)
