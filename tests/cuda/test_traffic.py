"""How often a call launches and waits, and what crosses the bus."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu import arrays
from fpgpu.accuracy import report
from fpgpu.backends.cuda import modules
from fpgpu.backends.cuda.backend import CupyBackend
from fpgpu.backends.cuda.formulas import CudaSampler
from fpgpu.backends.cuda.loops import drivers

WELL = fp.Problem("x - x^3", 0.4, (-3, 3), fp.Gaussian(0, 0.2))
SIGMAS = {"sigma": np.linspace(0.2, 1, 32)}
FORCED = WELL.replace(drift="x - x^3 + 0.3*sin(2*t)")
MEAN_FIELD = WELL.replace(drift="x - x^3 + (mean(x) - x)/2", initial=fp.Gaussian(0.3, 0.2))
UNCHECKED = {"dt": 0.01, "estimate_error": False}


def counted(card, problem, times, **options):
    """A solve on the card that agrees with Numba's, and its launches and waits."""
    card.clear()
    found = fp.solve(problem, times, backend="cupy", **options)
    counts = (card.launches, card.waits)
    expected = fp.solve(problem, times, backend="numba", **options)
    for name in ("mean", "variance", "mass", "absorbed", "added", "outflow"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-8, 1e-10, err_msg=name)
    if options.get("keep") != "moments":
        assert_allclose(found.density, expected.density, atol=1e-9)
    for name, errors in expected.errors.items():
        assert_allclose(found.errors[name], errors, rtol=1e-3, atol=1e-10, err_msg=name)
    return found, counts


@pytest.mark.parametrize(
    ("problem", "times", "launches", "waits"),
    [
        (WELL, [0.5, 1, 3], 80, 8),
        (WELL.replace(boundary=fp.Held(0.1)), [1], 160, 12),
        (WELL.replace(boundary=fp.Inflow(0.1), domain=(-1.5, 1.5)), [1], 160, 12),
        (WELL.replace(boundary=fp.Reinjecting(0), domain=(-1, 1)), [1], 160, 12),
        (FORCED, [0.5, 1, 3], 160, 12),
        (MEAN_FIELD, [0.5, 1, 3], 300, 20),
    ],
    ids=["README", "held", "inflow", "reinjecting", "forced", "mean field"],
)
def test_a_default_call_is_a_handful_of_kernels(card, problem, times, launches, waits):
    counts = counted(card, problem, times, sweep=SIGMAS)[1]
    assert counts[0] <= launches and counts[1] <= waits, counts


@pytest.mark.parametrize(
    "problem",
    [FORCED, FORCED.replace(boundary=fp.Held(0.1), domain=(-1.5, 1.5)), MEAN_FIELD],
    ids=["forced", "forced and held", "mean field"],
)
def test_more_steps_of_high_order_take_no_more_launches(card, problem):
    options = {"sweep": {"sigma": [0.7, 0.8]}, "cells": 81, "estimate_error": False, "tol": 1e-2}
    few, many = (counted(card, problem, [1], max_dt=dt, **options) for dt in (0.01, 0.002))
    assert many[0].steps.min() > 3 * few[0].steps.max()
    assert many[1] == few[1]


@pytest.mark.parametrize(
    ("boundary", "cells", "cycle"),
    [
        ("reflecting", 81, "exact"),
        ("reflecting", 81, "red-black"),
        ("absorbing", 2400, "exact"),
        (fp.Held(0.1), 81, "exact"),
        ((fp.Inflow("t"), fp.Reinjecting(0.5)), 50, "exact"),
    ],
    ids=str,
)
def test_more_of_the_papers_steps_take_no_more_launches(card, boundary, cells, cycle):
    problem = WELL.replace(boundary=boundary, sigma=0.8, domain=(-1.5, 1.5))
    options = UNCHECKED | {"cells": cells, "cycle": cycle}
    # The first uploads the tables of the grid.
    _, few, many = (counted(card, problem, [0.01 * n], **options)[1] for n in (1, 4, 12))
    assert few == many


def test_each_launch_uploads_in_one_piece(card):
    fp.solve(
        FORCED,
        [1],
        cells=81,
        tol=1e-2,
        backend="cupy",
        estimate_error=False,
    )
    assert card.uploads == card.kernels["high_order_steps"]


@pytest.mark.parametrize("problem", [WELL, FORCED.replace(boundary=fp.Held(0.1), domain=(-2, 2))])
def test_a_large_sweep_leaves_its_tables_on_the_card(card, monkeypatch, problem):
    monkeypatch.setattr(arrays, "_FEW_DENSITIES", 0)
    monkeypatch.setattr(report, "_FEW_VALUES", 0)
    monkeypatch.setattr(drivers, "_FEW_MEMBERS", 0)
    monkeypatch.setattr(CudaSampler, "fewest_values", 0)
    sweep = {"sigma": [0.5, 0.9]}
    found = counted(card, problem, [0.3, 0.6], sweep=sweep, accuracy=2e-4)[0]
    assert found.refinement.any()
    assert found.on_cpu == ()


def test_moments_alone_bring_back_no_density(card):
    members = 200
    sweep = {"sigma": np.linspace(0.4, 1, members)}
    assert counted(card, WELL, [1], sweep=sweep, keep="moments")[0].on_cpu == ()
    assert card.downloaded < 8 * 64 * members


@pytest.mark.parametrize("cells", [20, 300])
def test_a_long_series_of_moments_is_summed_in_the_loop(card, cells):
    options = {"dt": 0.01, "cells": cells, "keep": "moments", "sweep": {"sigma": [0.8, 1]}}
    held = card.in_use
    counted(card, WELL, np.arange(1, 301) / 100, estimate_error=False, **options)
    assert card.kernels["moments"] == 0
    assert cells < 100 or card.peak - held < 2 * 300 * cells * 8 / 2


def test_a_launch_does_bounded_work(card, monkeypatch):
    monkeypatch.setattr(CupyBackend, "batch_work", 10 * 256 * 81)
    counted(card, WELL.replace(boundary=fp.Held(0.1)), [0.4], cells=81, **UNCHECKED)
    assert card.waits >= card.kernels["fed_steps"] >= 4


def test_rates_are_bisected_in_small_blocks(card):
    fp.relaxation_rates(WELL, 3, cells=27, sweep=SIGMAS, backend="cupy", estimate_error=False)
    assert card.shapes["bisect"] == (3, 32)


def test_a_notice_shows_while_a_kernel_compiles(card, capsys, monkeypatch, tmp_path):
    import cupy

    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(modules, "_SILENT_SECONDS", 0)
    modules.Modules(cupy).get("exact_steps", np.dtype(float), 1, 32)
    assert "compiling a CUDA kernel" in capsys.readouterr().err
    monkeypatch.setattr(modules, "_SILENT_SECONDS", 60)
    modules.Modules(cupy).get("exact_steps", np.dtype(float), 1, 32)
    assert not capsys.readouterr().err


RING = fp.Problem("1 + sin(x)", 1, (0, "2*pi"), boundary="periodic")
FLOW = fp.Problem(("y - x", "-x - y"), 1, ((-4, 4), (-4, 4)), fp.Gaussian((0, 1), 0.7))


@pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
@pytest.mark.parametrize(
    ("task", "problem", "options", "part"),
    [
        ("solve", WELL.replace(drift=lambda x: -x), {"times": [1]}, "callables"),
        ("steady_state", WELL.replace(drift="-sign(x - 0.01)"), {}, "integrals"),
        ("steady_state", FLOW, {"cycle": "exact", "cells": 15}, "sparse solves"),
        ("relaxation_rates", RING, {"count": 1, "cells": 30}, "modes"),
        ("solve", WELL.replace(domain=(-3, "3 + t")), {"times": [1]}, "downloaded arrays"),
    ],
)
def test_a_result_says_what_ran_on_the_cpu(card, tmp_path, task, problem, options, part):
    summary = fp.run_batch(problem, tmp_path / "a.nc", task=task, backend="cupy", **options)
    assert part in summary.on_cpu
    assert fp.load(summary.path).on_cpu == summary.on_cpu


def test_without_a_card_all_runs_on_the_cpu():
    assert fp.steady_state(WELL).on_cpu == ("all",)
