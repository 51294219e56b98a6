"""The CUDA backend's own Python: traffic, memory, fallbacks and what it says when it cannot run."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu import backends, cli
from fpgpu.backends.base import Capacity
from fpgpu.backends.cuda import device, modules
from fpgpu.backends.cuda.backend import CupyBackend
from fpgpu.cli import checkup
from fpgpu.run import chunks
from tests.cuda import stand_in

WELL = fp.Problem("x - x^3", 0.8, (-3, 3), fp.Gaussian(0, 0.5))
UNCHECKED = {"dt": 0.01, "estimate_error": False}


@pytest.fixture(autouse=True)
def _choose_afresh(monkeypatch, _cpu_by_default):
    monkeypatch.delenv("FPGPU_BACKEND")
    backends.works.cache_clear()
    yield
    backends.works.cache_clear()


@pytest.mark.parametrize(
    ("cells", "cycle"), [(81, "exact"), (81, "red-black"), (2400, "exact")], ids=str
)
def test_steps_cause_no_transfer_and_no_wait(emulate, cells, cycle):
    card, counts = emulate(), []
    backends.select("cupy")
    for steps in (1, 4, 12):  # The first uploads the tables of the grid.
        card.events.clear()
        fp.solve(WELL, [0.01 * steps], cells=cells, cycle=cycle, backend="cupy", **UNCHECKED)
        counts.append({name: card.events[name] for name in ("upload", "download", "wait")})
    assert counts[1] == counts[2]


def test_a_launch_does_bounded_work(emulate, monkeypatch):
    card = emulate()
    monkeypatch.setattr(CupyBackend, "batch_work", 10 * 256 * 81)
    fp.solve(WELL, [0.4], cells=81, backend="cupy", **UNCHECKED)
    assert card.events["exact_steps"] >= 4
    assert card.events["wait"] >= card.events["exact_steps"]


def test_red_black_takes_many_steps_in_a_launch_and_stops_at_its_budget(emulate, monkeypatch):
    card, options = emulate(), UNCHECKED | {"cells": 81, "cycle": "red-black"}
    options["sweep"] = {"sigma": [0.4, 2]}  # They need different numbers of cycles.
    whole = fp.solve(WELL, [0.2, 0.6], backend="cupy", **options)
    assert card.events["red_black_steps"] == 1
    monkeypatch.setattr(CupyBackend, "batch_work", 60 * 256 * 81)
    cut = fp.solve(WELL, [0.2, 0.6], backend="cupy", **options)
    assert card.events["red_black_steps"] > whole.cycles.max() / 30
    assert_allclose(cut.density, whole.density, rtol=1e-13)
    assert (cut.cycles == whole.cycles).all()


def test_out_of_memory_halves_the_block(emulate):
    options = UNCHECKED | {"cells": 81, "sweep": {"sigma": np.linspace(0.6, 1, 64)}}
    card = emulate(memory=64 * 3 * 81 * 8)
    found = fp.solve(WELL, [0.05], backend="cupy", **options)
    assert card.events["exact_steps"] >= 2
    assert_allclose(found.density, fp.solve(WELL, [0.05], backend="numpy", **options).density)


def test_too_little_memory_for_one_member(emulate):
    emulate(memory=3000)
    with pytest.raises(fp.BackendError, match="even one member"):
        fp.solve(WELL, [0.05], dt=0.01, backend="cupy")


@pytest.mark.parametrize(
    ("cells", "cycle", "shared"),
    [(5000, "exact", 99), (3300, "red-black", 99), (2187, "red-black", 48)],
)
def test_a_line_that_fits_no_block_still_takes_one_launch(emulate, cells, cycle, shared):
    card = emulate(shared_limit=shared * 1024)
    options = UNCHECKED | {"dt": 1e-4, "cells": cells, "cycle": cycle}
    found, expected = (fp.solve(WELL, [1e-3], backend=b, **options) for b in ("cupy", "numpy"))
    assert card.events[cycle.replace("-", "_") + "_steps"] == 1
    assert_allclose(found.density, expected.density, rtol=0, atol=1e-11)


def test_a_forcing_needs_no_array_of_steps_members_and_cells(emulate):
    forced = WELL.replace(drift="sin(x - w*t)", params={"w": 1}, boundary="absorbing")
    options = UNCHECKED | {"cells": 243, "sweep": {"w": np.linspace(1, 2, 4)}}
    card = emulate(memory=200 * 4 * 243 * 8 // 5)
    found, expected = (fp.solve(forced, [2], backend=b, **options) for b in ("cupy", "numpy"))
    assert (card.events["exact_steps"], card.events["assemble"]) == (1, 0)
    assert_allclose(found.density, expected.density, rtol=0, atol=1e-11)


def test_a_block_travels_while_the_next_is_solved(emulate, monkeypatch):
    card, order = emulate(), []
    monkeypatch.setattr(CupyBackend, "capacity", Capacity(2 * 81))
    store = chunks._store
    monkeypatch.setattr(
        chunks, "_store", lambda *given: (order.append(card.events["exact_steps"]), store(*given))
    )
    options = UNCHECKED | {"cells": 81, "sweep": {"sigma": np.linspace(0.6, 1, 6)}}
    found, expected = (fp.solve(WELL, [0.05], backend=b, **options) for b in ("cupy", "numpy"))
    assert order[:3] == [2, 3, 3]
    assert_allclose(found.density, expected.density)


@pytest.mark.parametrize(
    ("status", "driver", "words"),
    [
        (100, True, "No CUDA device"),
        (35, False, "No CUDA driver"),
        (35, True, "too old"),
        (3, True, "spawn"),
    ],
)
def test_says_what_is_missing(emulate, monkeypatch, status, driver, words):
    emulate().error = stand_in.CUDARuntimeError(status)
    monkeypatch.setattr(device, "driver_is_installed", lambda: driver)
    with pytest.raises(fp.BackendError, match=words):
        fp.steady_state(WELL, backend="cupy")


def test_a_large_steady_sweep_fits_beside_its_result(emulate, monkeypatch):
    emulate()
    monkeypatch.setattr("fpgpu.run.memory.available", lambda: 3e9)
    sweep = {"sigma": np.linspace(0.6, 1, 40_000)}
    found = fp.steady_state(WELL, sweep=sweep, backend="cupy", estimate_error=False)
    assert_allclose(found.mass, 1)


def test_without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(device, "driver_is_installed", lambda: True)
    with pytest.raises(fp.BackendError, match=r"CuPy is not installed.*cuda12"):
        fp.steady_state(WELL, backend="cupy")
    with warnings.catch_warnings(action="error"):
        assert backends.select("auto").name == "numba"


def test_an_unusable_device_warns_once(emulate):
    emulate(edit=lambda source: source.replace("x[own] =", "x[own] = 2 *"))
    with pytest.warns(RuntimeWarning, match="wrong answer") as caught:
        assert [backends.select("auto").name for _ in range(2)] == ["numba"] * 2
    assert len(caught) == 1


@pytest.fixture
def quick_doctor(monkeypatch):
    monkeypatch.setattr(checkup, "MEMBERS", 4)
    monkeypatch.setattr(checkup, "STEPS", 3)
    monkeypatch.setattr(backends, "NAMES", ("cupy", "numpy"))


def test_doctor_tries_every_kernel_shape_and_type(emulate, quick_doctor, capsys):
    card = emulate()
    assert cli.main(["doctor"]) == 0
    said = capsys.readouterr().out
    assert "available on emulated device (sm_86, 8 GiB" in said
    assert "exact cycle      float32  22 of 22 agree" in said
    assert '"auto" picks cupy' in said
    assert {
        *modules.OPERATORS,
        *modules.PLANE,
        "exact_steps",
        "red_black_steps",
        "evaluate",
        *modules.SUMMARIES,
    } <= set(card.events)


def test_doctor_names_what_fails(emulate, quick_doctor, monkeypatch, capsys):
    emulate(edit=lambda source: source.replace("below <= orders", "below < orders"))
    every = checkup.trials
    monkeypatch.setattr(checkup, "trials", lambda b: (t for t in every(b) if t.part == "at rest"))
    assert cli.main(["doctor"]) != 0
    said = capsys.readouterr().out
    assert "3 of 4 agree" in said and "FAILED, rates" in said and "DO NOT USE IT" in said


def test_doctor_names_the_remedy(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert cli.main(["doctor"]) == 0
    assert "pip install '.[cuda12]'" in capsys.readouterr().out
