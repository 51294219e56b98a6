"""The steps of high order, against extrapolated BDF1 steps on the same cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from tests.exponential import Truth
from tests.test_series import l1_errors

pytestmark = pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
WALLS = [
    "reflecting",
    "absorbing",
    "periodic",
    ("reflecting", fp.Reinjecting(-0.2)),
    (fp.Reactive("1 + sin(t)"), fp.Held("0.3*t")),
    (fp.Inflow("t > 0.5"), "absorbing"),
]
# Jumps and kinks lie on the reference's steps.
FORCINGS = [
    "sin(3*t)",
    "cos(11*t)*exp(-t)",
    "(t > 0.375)",
    "(t > 0.25)*(t <= 0.28125)*5",
    "abs(t - 0.4375)",
    "t + 0.03*(t > 0.625)",
    "3*exp(-((t - 0.6)/0.02)^2)",
]


def random_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    a, b = rng.normal(size=2) * 10 ** rng.uniform(-0.7, 0.6)
    s = 10 ** rng.uniform(-1, 0.2)
    f = pick(*FORCINGS)
    problem = fp.Problem(
        pick(f"{a}*({f}) - x", f"{a} + {b}*({f})*sin(pi*x)", f"{a}*tanh(3*x - ({f}))"),
        pick(s, s, f"{s}*(1 + t)", f"{s}*(1.5 + sin(pi*x)*cos(t))", f"{s}*(2 + x)*(1 + t^2)"),
        (-1, 1),
        pick(fp.Point(rng.uniform(-0.8, 0.8)), fp.Gaussian(0.2, 0.3), fp.Uniform(-1, 0.1)),
        loss=pick(None, None, "1 + t", "5*x^2"),
        source=pick(None, None, None, f"({f})^2*(x < 0)"),
        boundary=pick(*WALLS),
    )
    times = np.unique(rng.integers(1, 64, pick(1, 3, 20))) / 32
    return problem, {"times": times, "tol": pick(1e-4, 1e-4, 1e-7), "cells": pick(9, 20, 45)}


def reference(problem, times, cells, tol=1e-4):
    """Romberg's table of three runs of the paper's first scheme."""
    options = {"cells": cells, "scheme": "bdf1", "estimate_error": False}
    first = 11 if tol > 1e-5 else 13
    runs = [fp.solve(problem, times, dt=2.0**-n, **options) for n in range(first, first + 3)]
    fields = ([getattr(run, name) for run in runs] for name in Truth._fields)
    return Truth(*((8 * fine - 6 * middle + coarse) / 3 for coarse, middle, fine in fields))


def assert_right(problem, options, backend="numba"):
    solution = fp.solve(problem, backend=backend, estimate_error=False, **options)
    truth = reference(problem, **options)
    tol = options.get("tol", 1e-4)
    assert l1_errors(solution, truth).max() < tol
    assert solution.density.min() >= 0
    assert solution.mass_error < 1e-11
    assert_allclose(solution.lost, truth.lost, rtol=10 * tol, atol=1e-15)
    assert_allclose(
        solution.absorbed, truth.absorbed, rtol=0, atol=tol * max(truth.absorbed.max(), 1)
    )
    return solution, truth


@pytest.mark.parametrize("seed", range(30))
def test_random_problems_match_a_fine_reference(backend, seed):
    assert_right(*random_case(seed), backend)
