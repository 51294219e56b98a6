"""Whole solves on a line: against dense matrices, against NumPy, and at the extremes."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu import backends
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
WELL = fp.Problem("x - x**3", 0.4, (-3, 3), fp.Gaussian(0, 0.2))
TIGHT = fp.RedBlack(tol=1e-12)


@pytest.mark.parametrize("wall", ["reflecting", "absorbing", "periodic"])
@pytest.mark.parametrize("cycle", ["exact", TIGHT])
@pytest.mark.parametrize("order", [1, 2])
def test_steps_match_dense_solves(backend, wall, cycle, order):
    problem = fp.Problem(
        "0.5 - sin(x)",
        0.9,
        ("-pi", "pi"),
        "2 + cos(x)",
        source="cos(x - t)",
        loss="0.1*x^2",
        boundary=wall,
    )
    found = fp.solve(
        problem, [0.3], dt=0.05, cells=27, scheme=f"bdf{order}", cycle=cycle, backend=backend
    )
    x = found.x
    matrix = dense.generator(lambda x: 0.5 - np.sin(x), 0.9, found.edges, wall) - np.diag(
        0.1 * x**2
    )
    expected = dense.bdf(matrix, 2 + np.cos(x), 0.05, 6, order, lambda t: np.cos(x - t))
    assert_allclose(found.density[0], expected, rtol=0, atol=1e-10)
    assert (found.steps, found.backend) == (6, backend)
    assert found.cycles == 6 if cycle == "exact" else found.cycles > 6


CELL_COUNTS = [(cells, "exact") for cells in (2, 5, 27, 100, 243, 729, 2187, 6561)]
CELL_COUNTS += [(cells, "red-black") for cells in (9, 27, 243, 729, 2187, 6561)]


@pytest.mark.parametrize(("cells", "cycle"), CELL_COUNTS)
def test_backends_agree_with_numpy(fast_backend, cells, cycle):
    fed = fp.Problem(
        "-x + sin(t)",
        1,
        (-3, 3),
        fp.Gaussian(1, 0.5),
        source="exp(-x^2 - t)",
        boundary=("absorbing", "reflecting"),
    )
    options = {"cells": cells, "cycle": cycle, "sweep": {"sigma": [0.6, 1.0]}}
    options["estimate_error"] = False
    for problem, scheme in [(WELL, "bdf1"), (WELL, "bdf2"), (fed, "bdf2")]:
        found, expected = (
            fp.solve(problem, [0, 0.002, 0.005], dt=0.002, scheme=scheme, backend=name, **options)
            for name in (fast_backend, "numpy")
        )
        for name in ("density", "absorbed", "added", "cycles"):
            assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("cells", "cycle"), [*CELL_COUNTS[:8], (27, "red-black"), (243, "red-black")]
)
def test_steady_states_agree_with_numpy(fast_backend, cells, cycle):
    closed = fp.Problem("-x", 1, (-4, 4))
    fed = fp.Problem("-x", 1, (-4, 4), source="exp(-x^2)", loss=1, boundary="absorbing")
    for problem in (closed, fed):
        found, expected = (
            fp.steady_state(
                problem, cells=cells, cycle=cycle, sweep={"sigma": [1, 1.5]}, backend=name
            )
            for name in (fast_backend, "numpy")
        )
        assert_allclose(found.density, expected.density, rtol=0, atol=1e-11)


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
def test_state_carries_over_from_stage_to_stage(backend, cycle, monkeypatch):
    problem = fp.Problem(
        "1 - x*t", 1, (-2, 2), fp.Point(0), boundary="absorbing", loss=0.3, source="t"
    )
    options = {"dt": 0.1, "cells": 27, "cycle": cycle, "backend": backend}
    options["estimate_error"] = False
    whole = fp.solve(problem, [0.35, 1], **options)
    monkeypatch.setattr(type(backends.load(backend)), "batch_steps", lambda *_: 3)
    pieces = fp.solve(problem, [0.35, 1], **options)
    for name in ("density", "absorbed", "lost", "added", "cycles", "warnings"):
        assert_allclose(getattr(pieces, name), getattr(whole, name), rtol=0, atol=1e-14)


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
def test_a_member_equals_its_own_solve(backend, cycle):
    def problem(sigma, a):
        return fp.Problem("a*x - x^3", sigma, (-3, 3), fp.Gaussian("a/4", 0.4), params={"a": a})

    options = {"times": [0.05, 0.1], "dt": 0.05, "cells": 27, "cycle": cycle, "backend": backend}
    options["estimate_error"] = False
    sweep = {"a": [0.5, 1, 2], "sigma": np.linspace(0.5, 1.5, 7)}
    found = fp.solve(problem(1, 1), sweep=sweep, **options)
    assert found.density.shape == (3, 7, 2, 27)
    for i, j in [(0, 0), (1, 5), (2, 6)]:
        alone = fp.solve(problem(sweep["sigma"][j], sweep["a"][i]), **options)
        assert_allclose(found.density[i, j], alone.density, rtol=0, atol=1e-14)
        assert found.cycles[i, j] == alone.cycles


def test_threads_do_not_change_the_numbers():
    one, three = (
        fp.solve(WELL, [1], sweep={"sigma": np.linspace(0.3, 1, 400)}, threads=n) for n in (1, 3)
    )
    assert np.array_equal(one.density, three.density)


@pytest.mark.parametrize("dt", [1e-9, 0.1, 1e3, 1e12])
def test_mass_and_sign_hold_at_any_noise_and_step(backend, dt):
    problem = fp.Problem("x - x^3", 1, (-3, 3), fp.Point(2))
    found = fp.solve(
        problem,
        dt * np.arange(1, 7),
        dt=dt,
        sweep={"sigma": [0, 1e-160, 1e-4, 0.1, 1e3]},
        backend=backend,
    )
    assert found.density.min() >= 0
    assert found.mass_error.max() < 1e-12  # This is the drift before it is scaled away.
    assert_allclose(found.mass, 1, rtol=0, atol=1e-14)


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
def test_fast_draining_stays_positive(fast_backend, cycle):
    problem = fp.Problem(0, 1, (0, 1), fp.Point(0.5), boundary="absorbing", loss=50)
    found, expected = (
        fp.solve(problem, np.arange(1, 6), dt=1, cells=27, cycle=cycle, backend=name)
        for name in (fast_backend, "numpy")
    )
    assert found.density.min() >= 0
    assert (np.diff(found.absorbed, axis=0) >= -1e-15).all()
    assert_allclose(found.density, expected.density, rtol=1e-6)


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
def test_float32_keeps_mass_over_2000_steps(backend, cycle):
    options = {"dt": 1e-3, "cells": 81, "cycle": cycle}
    found = fp.solve(WELL, [2], dtype="float32", backend=backend, **options)
    assert found.density.dtype == np.float32
    assert found.mass_error < 2000 * np.finfo("float32").eps  # The drift before it is scaled away
    assert abs(found.density[0].astype(float) @ np.diff(found.edges) - 1) < 1e-6
    assert_allclose(found.density, fp.solve(WELL, [2], **options).density, rtol=0, atol=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("leak", [0.02, 0.002])
def test_a_leak_is_not_scaled_away_in_silence(monkeypatch, dtype, leak):
    kind = type(backends.load("numba"))
    integrate = kind.integrate

    def leaking(*arguments):
        trajectory = integrate(*arguments)
        trajectory.masses *= 1 - leak
        return trajectory

    monkeypatch.setattr(kind, "integrate", leaking)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((fp.ConvergenceError, fp.AccuracyWarning), match="mass"),
    ):
        fp.solve(WELL, [2], dt=1e-3, dtype=dtype)


@pytest.mark.parametrize("restriction", ["injection", "mean"])
def test_long_steps_converge_where_the_coarse_grid_holds_the_density(backend, restriction):
    problem = fp.Problem("x - x^3", 0.8, (-3, 3), fp.Gaussian(0.5, 0.4))
    cycle = fp.RedBlack(restriction=restriction, max_cycles=60)
    for call in (partial(fp.solve, problem, [100], dt=100), partial(fp.steady_state, problem)):
        found, expected = (call(cells=81, backend=backend, cycle=each) for each in (cycle, "exact"))
        assert 1 < found.cycles < 60
        assert_allclose(found.density, expected.density, rtol=0, atol=1e-6)


def test_long_steps_raise_where_it_does_not(backend):
    problem = fp.Problem("x - x^3", 0.4, (-6, 6), fp.Gaussian(0.5, 0.4))
    for call in (partial(fp.solve, problem, [100], dt=100), partial(fp.steady_state, problem)):
        with pytest.raises(fp.ConvergenceError, match="cycle='"):
            call(cells=27, backend=backend, cycle=fp.RedBlack(max_cycles=60))


def test_divergence_names_the_member(backend):
    problem = fp.Problem("a*(x - x^3)", 0.4, (-6, 6), fp.Gaussian(0.5, 0.4), params={"a": 1})
    options = {"dt": 100, "cells": 27, "cycle": "red-black", "backend": backend}
    with pytest.raises(fp.ConvergenceError, match=r"member 1 \(a=1\)\.$"):
        fp.solve(problem, [100], sweep={"a": [0, 1]}, **options)


@pytest.mark.parametrize(
    ("dt", "restriction", "most"),
    [(1 / 243, "injection", 3), (100, "injection", 18), (100, "mean", 9)],
)
def test_cycle_counts_follow_the_known_contraction(dt, restriction, most):
    problem = fp.Problem("-x", 1, (-6, 6), fp.Gaussian(1, 0.5))
    assert fp.solve(problem, [dt], dt=dt, cycle=fp.RedBlack(restriction=restriction)).cycles <= most


@pytest.mark.parametrize("drift", ["-x", "-x + sin(t)"])
def test_memory_does_not_grow_with_the_steps(drift):
    problem, peaks = fp.Problem(drift, 1, (-5, 5), fp.Gaussian(0, 1)), []
    for steps in (10, 10_000, 100_000):
        tracemalloc.start()
        fp.solve(problem, [1], dt=1 / steps, cells=81)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]
