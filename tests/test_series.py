"""The Chebyshev series in the resolvent, against the exact exponential on the same cells."""

import cProfile
import pstats

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu.solvers.over_time import series, windows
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


def test_one_factorisation_and_a_few_solves_give_every_output():
    times = np.linspace(0.5, 5, 40)
    solution, _ = assert_exact(WELL, {"times": times, "cells": 81})
    assert solution.steps < 25
    assert solution.settings["scheme"] == "auto"


@pytest.mark.parametrize("options", [{"scheme": "bdf2"}, {"dt": 0.01}, {"cycle": "red-black"}])
def test_the_papers_steps_run_where_they_are_asked_for(options, monkeypatch):
    monkeypatch.setattr(series.Series, "run", None)
    solution = fp.solve(WELL, [1], **options)
    assert solution.settings["scheme"] == "bdf2"
    assert solution.steps >= 80


def test_one_small_solve_makes_under_a_thousand_calls():
    spring = fp.Problem("-x", 1, (-6, 6), fp.Gaussian(1, 0.3))
    fp.solve(spring, [1])
    with cProfile.Profile() as profile:
        fp.solve(spring, [1])
    assert pstats.Stats(profile).total_calls < 1000


CIRCULATING = {
    "ring": fp.Problem(1, 0.02, (0, 1), "1 + 0.01*cos(2*pi*x)", boundary="periodic"),
    "reinjection": fp.Problem(
        1, 0.03, (-0.05, 1), fp.Uniform(0, 0.99), boundary=("reflecting", fp.Reinjecting(0))
    ),
}


@pytest.mark.parametrize("name", CIRCULATING)
def test_a_wave_survives_many_turns(name):
    """One window would wipe it out, and its envelope too."""
    solution, truth = assert_exact(CIRCULATING[name], {"times": [40], "cells": 300})
    at_rest = fp.steady_state(CIRCULATING[name], cells=300, estimate_error=False).density
    assert np.abs(truth.density[0] - at_rest).mean() > 2e-4
    assert solution.steps < 20_000


def test_a_ripple_that_turns_many_times_in_one_turn_of_the_ring():
    ripple = fp.Problem(1, 1e-4, (0, 1), "1 + 1e-3*cos(80*pi*x)", boundary="periodic")
    cells = 40_000
    solution = fp.solve(ripple, [0.9], cells=cells, estimate_error=False)
    # It is one Fourier mode of the upwind scheme, whose rate is known.
    rate = cells * np.expm1(-80j * np.pi / cells)
    wave = 1e-3 * np.exp(0.9 * rate + 80j * np.pi * solution.x).real
    assert np.abs(wave).max() > 4e-4
    assert np.abs(solution.density[0] - 1 - wave).mean() < 2e-5


@pytest.mark.parametrize("time", [0.8, 1.2, 2])
def test_what_is_left_after_strong_drift_into_a_wall(time):
    """The error that an early window leaves upstream outlives the mass."""
    rush = fp.Problem(3, 0.4, (-1, 1), fp.Point(0), boundary=("reflecting", "absorbing"))
    solution, truth = assert_exact(rush, {"times": [time], "cells": 50})
    left = truth.density[0] @ np.diff(solution.edges)
    assert left < 1e-3
    assert left < 1e-30 or solution.mass[0] == pytest.approx(left, rel=1e-4, abs=0)


def test_a_slow_leak_and_a_source_have_their_true_totals():
    trap = fp.Problem("-x", 0.4, (-2, 2), fp.Gaussian(0, 0.2), boundary="absorbing")
    solution, truth = assert_exact(trap, {"times": [50], "cells": 40})
    assert truth.absorbed.max() < 1e-8
    assert_allclose(solution.absorbed, truth.absorbed, rtol=1e-5)
    fed = fp.solve(WELL.replace(source=fp.Injection(fp.Point(1), 3)), [0.1, 2, 70])
    assert_allclose(fed.added, [0.3, 6, 210], rtol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_values_above_the_tail_floor_are_right(seed):
    rng = np.random.default_rng(seed)
    problem = fp.Problem(f"{rng.normal()} - x", rng.uniform(0.3, 1), (-6, 6), fp.Point(0))
    options = {"times": np.sort(rng.uniform(0.05, 3, 3)), "cells": 243}
    solution = fp.solve(problem, **options)
    truth = exact(problem, **options).density
    above = np.maximum(solution.density, truth) > solution.tail_floor[:, None]
    assert_allclose(solution.density[above], truth[above], rtol=0.02)


def test_noise_far_from_a_narrow_density_does_not_spoil_its_variance():
    far = fp.Problem("-x", 0.02, (-0.5, 30), fp.Point(25))
    edges = fp.graded_edges((-0.5, 30), 55, toward="left", power=2)
    solution, truth = assert_exact(far, {"times": [30], "edges": edges})
    masses = truth.density[0] * np.diff(edges)
    variance = masses @ (solution.x - masses @ solution.x) ** 2
    assert solution.variance[0] == pytest.approx(variance, rel=1e-3, abs=1e-9)


def test_members_that_the_series_declines_take_bdf2(monkeypatch):
    monkeypatch.setattr(windows, "_MOST_WINDOWS", 1)
    glide = fp.Problem(1, 1, (0, 3), fp.Gaussian(0.5, 0.1))
    sweep = {"sigma": [2, 0.1, 1.5]}
    mixed, stepped = (fp.solve(glide, [1.5], sweep=sweep, scheme=s) for s in ("auto", "bdf2"))
    assert_allclose(mixed.density[1], stepped.density[1], rtol=1e-12)
    assert (mixed.steps < 40).tolist() == [True, False, True]


def test_float32(backend):
    single, double = (
        fp.solve(WELL, [0.3, 2], dtype=dtype, backend=backend) for dtype in ("float32", "float64")
    )
    assert single.density.dtype == np.float32
    assert single.steps < 25
    assert 1e-9 < np.abs(single.density - double.density).max() < 1e-5


def test_a_start_beside_a_reinjecting_wall_returns_at_once():
    neuron = fp.Problem(0, 1, (0, 1), fp.Point(1), boundary=("reflecting", fp.Reinjecting(0.25)))
    solution = fp.solve(neuron, [1e-4])
    assert (solution.mass[0], solution.absorbed[0, 1]) == pytest.approx((1, 1))
    assert solution.mean[0] == pytest.approx(0.25, abs=1e-3)
