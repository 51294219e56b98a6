"""The steps of high order, against extrapolated BDF1 steps on the same cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu.assembly.feedback import Feedback
from fpgpu.assembly.separable import Separable
from fpgpu.backends import base
from fpgpu.quadrature import rough_faces
from fpgpu.solvers.over_time import multistep
from tests.dense import fitted_order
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


def spring(forcing):
    """The mean of dX = (forcing − X) dt + dW/2 obeys m′ = forcing − m, on any grid that is fine."""
    return fp.Problem(f"{forcing} - x", 0.5, (-4, 4), fp.Gaussian(0, 0.3))


def test_the_error_falls_with_at_least_the_fourth_power_of_the_steps():
    options = {"times": [4], "cells": 40}
    problem = spring("sin(3*t)")
    truth = reference(problem, **options, tol=1e-9)
    runs = [
        fp.solve(problem, tol=tol, estimate_error=False, **options) for tol in (1e-4, 1e-6, 1e-7)
    ]
    errors = [l1_errors(run, truth).max() for run in runs]
    assert fitted_order([run.steps for run in runs], errors) < -4


@pytest.mark.parametrize("forcing", ["(t > 0.375)", "t + 0.02*(t > 0.375)", "abs(t - 0.4375)"])
@pytest.mark.parametrize("form", ["expression", "callable"])
def test_a_jump_or_a_kink_in_time(forcing, form):
    """The error that is carried along is blind to these."""
    problem = spring(forcing)
    if form == "callable":
        push = problem.drifts[0]
        problem = problem.replace(drift=lambda x, t: push({"x": x, "t": t}, 0))
    solution, _ = assert_right(problem, {"times": [1], "cells": 30, "tol": 1e-8})
    assert solution.steps < 3000


def test_outputs_between_the_steps_cost_no_steps():
    few, many = (
        assert_right(spring("sin(3*t)"), {"times": times, "cells": 30})[0]
        for times in ([0.25, 2], np.arange(256, 2049) / 1024)
    )
    assert many.steps < 2 * few.steps < 300


def test_strong_drift_on_a_ring_where_order_five_is_unstable():
    ring = fp.Problem("8 + sin(t)", 0.05, (-1, 1), "1 + cos(pi*x)/2", boundary="periodic")
    assert_right(ring, {"times": [2], "cells": 200, "tol": 1e-5})


def test_batches_change_nothing(backend, monkeypatch):
    problem, options = random_case(3)
    whole = fp.solve(problem, backend=backend, **options)
    monkeypatch.setattr(base, "_LONGEST_BATCH", 11)
    pieces = fp.solve(problem, backend=backend, **options)
    assert_allclose(pieces.density, whole.density, rtol=0, atol=1e-12)


def test_a_smooth_callable_is_searched_for_roughness_once(monkeypatch):
    searched, search = [], rough_faces.integrated_faces
    monkeypatch.setattr(
        rough_faces, "integrated_faces", lambda *a: searched.append(a[1].rows) or search(*a)
    )
    problem = spring(0).replace(drift=lambda x, t: np.sin(20 * t) - x)
    solution = fp.solve(problem, [5], estimate_error=False)
    assert solution.steps > 500
    assert sum(searched) < 100


def test_a_rough_callable_is_still_integrated():
    as_text = fp.Problem("(1 + t)*sign(0.31 - x)", 0.7, (-1, 1), fp.Gaussian(0, 0.3))
    as_code = as_text.replace(drift=lambda x, t: (1 + t) * np.sign(0.31 - x))
    text, code = (fp.solve(each, [1], cells=20) for each in (as_text, as_code))
    assert_allclose(code.density, text.density, atol=1e-3)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise", ["exp(x/2)*(1 + t)", "0.6 + 0.2*sin(3*x)*cos(5*t)"])
def test_a_separable_noise_gives_what_its_samples_do(backend, noise, calculus, monkeypatch):
    problem = fp.Problem("-x", noise, (-2, 2), fp.Point(0), boundary="absorbing", calculus=calculus)
    options = {"dt": 0.05, "cells": 45, "backend": backend, "estimate_error": False}
    taken, given = [], Separable.coefficients
    monkeypatch.setattr(Separable, "coefficients", lambda *a: taken.append(given(*a)) or taken[-1])
    separated = fp.solve(problem, [1], **options)
    assert all(each.noise for each in taken) and taken
    monkeypatch.setattr(Separable, "of", lambda each: None)
    sampled = fp.solve(problem, [1], **options)
    assert_allclose(separated.density, sampled.density, rtol=1e-11)
    assert_allclose(separated.outflow, sampled.outflow, rtol=1e-11)


def test_a_separable_noise_that_turns_negative_counts_by_its_size():
    signed, size = (
        fp.solve(
            fp.Problem("-x", noise, (-1, 1), fp.Point(0)),
            [1.1],
            cells=81,
            dt=0.01,
            estimate_error=False,
        )
        for noise in ("1 - t*cos(x)", "abs(1 - t*cos(x))")
    )
    assert signed.variance == pytest.approx(size.variance, rel=1e-2)


COUPLED = {
    "a mean": {"drift": "x - x^3 + (mean(x) - x)*(1 + t)"},
    "nested means": {"drift": "-x*mean((x - mean(x))^2)", "sigma": "0.5 + abs(mean(tanh(x)))"},
    "waves": {"drift": "sin(mean(x) - x) + cos(u)/3", "boundary": "periodic"},
    "a porous medium": {"sigma": "sqrt(0.2 + u)*(1.5 + sin(x))", "boundary": fp.Reactive(0.5)},
    "a loss": {"loss": "min(u^1.5, 2) + x^2*t", "boundary": ("absorbing", fp.Held("0.1 + t/4"))},
    "logarithms": {"drift": "-x*log(2 + u)/exp(-u)", "boundary": (fp.Inflow(1), fp.Reinjecting(0))},
    "a potential": {"drift": fp.Potential("x^2", kT=0.5), "loss": "max(mean(u), 0.1)", "source": 1},
}


@pytest.mark.parametrize("name", COUPLED)
def test_terms_that_hold_the_density(backend, name, monkeypatch):
    problem = fp.Problem("-x", 0.8, (-2, 2), fp.Gaussian(0.4, 0.5)).replace(**COUPLED[name])
    options = {"times": [0.2, 1], "cells": 30, "estimate_error": False}
    stepped = fp.solve(problem, dt=1e-3, **options)
    reference = fp.solve(problem, backend="numpy", **options)
    calls, given = [], Feedback.coefficients
    monkeypatch.setattr(Feedback, "coefficients", lambda *a: calls.append(1) or given(*a))
    solution = fp.solve(problem, backend=backend, **options)
    assert backend == "numpy" or len(calls) < 10 < solution.steps  # A kernel takes the steps.
    assert l1_errors(solution, stepped).max() < 1e-4
    assert_allclose(solution.absorbed, stepped.absorbed, atol=1e-4)
    assert_allclose(solution.density, reference.density, atol=1e-7)


def test_a_term_that_has_no_program_takes_bdf2():
    problem = fp.Problem(lambda x, u: u - x, 0.8, (-2, 2), fp.Gaussian(0.4, 0.5))
    automatic, stepped = (fp.solve(problem, [1], scheme=each) for each in ("auto", "bdf2"))
    assert_allclose(automatic.density, stepped.density, rtol=1e-12)


def test_each_level_starts_from_the_last_levels_steps(monkeypatch):
    runs, solved = [], multistep._Run._solved
    monkeypatch.setattr(
        multistep._Run,
        "_solved",
        lambda run, plan: runs.append(run._equation.grid.size) or solved(run, plan),
    )
    flock = fp.Problem("1 + 5*(mean(x) - x)", 1, (-3, 9), fp.Gaussian(0, 0.5))
    assert fp.solve(flock, [5]).mean[0] == pytest.approx(5, abs=1e-3)
    assert runs.count(243) > 1 == runs.count(81) == runs.count(729)
