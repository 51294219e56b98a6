"""Walls that move or are swept."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import fpgpu as fp
from fpgpu.expressions.algebra import derivative
from fpgpu.expressions.functions import FUNCTIONS
from fpgpu.expressions.parser import parse
from tests.truths import ACCURACIES, imbalance

SLOPING = fp.Problem(0, 1, (-8, "1 - t/2"), fp.Point(0), boundary=("reflecting", "absorbing"))
COLLAPSING = fp.Problem(1, 1.3, ("t/2 - 1.5", "1.5 - t/2"), fp.Point(0), boundary="absorbing")
SWEPT = fp.Problem(1, 1, ("-B", "B"), fp.Point(0), params={"B": 1}, boundary="absorbing")


def under_a_sloping_wall(x, t):
    """By the method of images."""
    free = stats.norm(0, np.sqrt(t)).pdf
    return np.maximum(free(x) - np.e * free(x - 2), 0)


@ACCURACIES
def test_known_answers(accuracy, rel):
    sloping = fp.solve(SLOPING, [1], accuracy=accuracy)
    assert sloping.absorbed[0] == approx([0, 0.490138], rel=rel)
    gap = np.abs(sloping.density[0] - under_a_sloping_wall(sloping.x, 1)) @ np.diff(sloping.edges)
    assert gap < rel * sloping.mass[0]
    assert not sloping.density[0, sloping.edges[:-1] > 0.5].any()
    assert sloping.edges[[0, -1]] == approx([-8, 1])

    found = fp.solve(COLLAPSING, [1], accuracy=accuracy).absorbed[0]
    assert found == approx([0.15099, 0.64394], rel=rel)

    widths = np.array([0.3, 1, 2.5])
    passage = fp.first_passage(SWEPT, sweep={"B": widths}, accuracy=accuracy)
    assert passage.probability[:, 1] == approx(1 / (1 + np.exp(-2 * widths)), rel=rel)
    assert passage.mean_time == approx(widths * np.tanh(widths), rel=rel)


def test_walls_that_meet_absorb_all():
    run = fp.solve(COLLAPSING, [0, 1, 3, 4])
    assert run.absorbed[1] == approx([0.15099, 0.64394], rel=5e-3)
    assert run.absorbed[2:].sum(axis=1) == approx(1, abs=1e-12)
    assert not run.density[2:].any() and not run.mass[2:].any()
    assert imbalance(run) < 1e-12


def test_a_moving_wall_is_second_order():
    problem = SLOPING.replace(initial=lambda x: under_a_sloping_wall(x, 0.2) + 0 * x)
    problem = problem.replace(domain=(-8, "0.9 - t/2"), normalize=False)
    sizes, errors = np.array([81, 162, 324]), []
    for cells in sizes:
        run = fp.solve(problem, [0.8], cells=cells, dt=2 / cells, estimate_error=False)
        errors.append(np.abs(run.density[0] - under_a_sloping_wall(run.x, 1)).mean())
    assert -np.polyfit(np.log(sizes), np.log(errors), 1)[0] == approx(2, abs=0.15)


def test_a_piston_keeps_the_mass_and_carries_its_current():
    """Behind a reflecting wall that moves at speed 1, the density becomes 2 exp(−2 (x − t))."""
    problem = fp.Problem(0, 1, ("t", "t + 12"), fp.Point(0.5))
    run = fp.solve(problem, [1, 20], cells=960, accuracy=1e-3)
    assert run.mass == approx(1, abs=1e-12)
    assert run.density @ np.diff(run.edges) == approx(1, abs=1e-9)
    assert [run.mean[1], run.variance[1]] == approx([20.5, 0.25], rel=2e-3)
    assert np.interp(21, run.edges, run.current[1]) == approx(2 * np.exp(-2), rel=1e-2)
    assert run.expectation("x - t")[1] == approx(0.5, rel=5e-3)


def test_a_moving_wall_beside_an_infinite_end():
    run = fp.solve(SLOPING.replace(domain=(-np.inf, "1 - t/2")), [1])
    assert run.absorbed[0, 1] == approx(0.490138, rel=5e-3)


def test_swept_walls_at_rest_and_their_rates():
    widths = np.array([1.0, 2.0])
    closed = SWEPT.replace(drift=0, boundary="reflecting")
    rest = fp.steady_state(closed, sweep={"B": widths})
    assert rest.variance == approx(widths**2 / 3, rel=1e-3)
    assert rest.density[0, np.abs(rest.x) < 0.95] == approx(0.5)
    rates = fp.relaxation_rates(closed, 1, sweep={"B": widths})[:, 0]
    assert rates == approx(np.pi**2 / (8 * widths**2), rel=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary": (fp.Reactive(2), fp.Held(0.2)), "loss": "x^2", "source": "exp(-x^2)"},
        {"boundary": (fp.Inflow(0.3), fp.Reinjecting(0)), "source": fp.Point(0.2)},
        {"drift": fp.Potential("x^2", kT=0.5), "sigma": "1 + x^2/4"},
        {"drift": "mean(x) - x*u", "sigma": "sqrt(1 + u)"},
    ],
)
def test_a_swept_wall_equals_a_fixed_one(changes):
    """So each kind of term is mapped rightly."""
    problem = SWEPT.replace(domain=("-B", "B + 0.5"), initial="exp(-8*x^2)", **changes)
    options = {"cells": 81, "dt": 0.01, "estimate_error": False}
    swept = fp.solve(problem, [0.5], sweep={"B": [0.7, 1.2]}, **options)
    fixed = fp.solve(problem.replace(domain=(-0.7, 1.2)), [0.5], **options)
    for name in ("mass", "mean", "variance", "absorbed", "outflow", "lost", "added"):
        assert getattr(swept, name)[0] == approx(getattr(fixed, name), rel=1e-6, abs=1e-9), name


def test_backends_agree_and_results_are_stored(fast_backend, tmp_path):
    problem = SWEPT.replace(domain=("-B*exp(-t)", "B*exp(-t)"), drift="1 - x")
    options = {"times": [0, 0.3], "cells": 27, "dt": 0.02, "estimate_error": False}
    options["sweep"] = {"B": [1, 2]}
    fp.run_batch(problem, tmp_path / "a.nc", backend=fast_backend, **options)
    stored, reference = fp.load(tmp_path / "a.nc"), fp.solve(problem, backend="numpy", **options)
    for name in ("density", "outflow", "current", "mean"):
        assert getattr(stored, name) == approx(getattr(reference, name), rel=1e-9, abs=1e-11)
    assert imbalance(stored) < 1e-12


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"domain": ("1 + t", "-B")}, "start crossed"),
        ({"domain": (-1, "1 - 0.5*(t > 0.4)")}, "jumps at t = 0.4"),
        ({"domain": (-1, "1 + sqrt(0.5 - t)")}, "not finite"),
        ({"domain": (-1, "1 + t"), "boundary": "periodic"}, "ring cannot move"),
        ({"domain": (-1, "x")}, "Unknown name"),
        ({"domain": ("0.5 - t", 1)}, "outside"),
    ],
)
def test_bad_walls(changes, said):
    with pytest.raises(fp.ProblemError, match=said):
        fp.solve(SWEPT.replace(**changes), [1])


def test_one_crossed_member_is_named():
    with pytest.raises(fp.ProblemError, match=r"start crossed.*B=-1"):
        fp.first_passage(SWEPT, sweep={"B": [1, -1]})


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_derivatives_match_differences(name):
    arguments = ["0.3 + t/5" if "cosh" not in name else "1.3 + t", "0.9 - t^2/7", "0.5 + t"]
    tree = parse("f", f"{name}({', '.join(arguments[: FUNCTIONS[name][1]])})", ["t"])
    t = np.array([0.2, 0.7])
    differences = (1.0 * tree({"t": t + 1e-6}) - tree({"t": t - 1e-6})) / 2e-6
    assert derivative(tree, "t")({"t": t}) + 0 * t == approx(differences, abs=1e-8)
