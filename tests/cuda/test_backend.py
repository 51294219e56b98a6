"""The CUDA backend's own Python: traffic, memory, fallbacks and what it says when it cannot run."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu import backends, cli
from fpgpu.backends.cuda import device
from fpgpu.backends.cuda.backend import CupyBackend
from fpgpu.cli import checkup
from tests.cuda import stand_in

WELL = fp.Problem("x - x^3", 0.8, (-3, 3), fp.Gaussian(0, 0.5))
UNCHECKED = {"dt": 0.01, "estimate_error": False}


@pytest.fixture(autouse=True)
def _choose_afresh(monkeypatch, _cpu_by_default):
    monkeypatch.delenv("FPGPU_BACKEND")
    backends._first_that_works.cache_clear()
    yield
    backends._first_that_works.cache_clear()


@pytest.mark.parametrize(
    ("cells", "cycle"), [(81, "exact"), (81, "red-black"), (2400, "exact")], ids=str
)
def test_steps_cause_no_transfer_and_no_wait(emulate, cells, cycle):
    card, counts = emulate(), []
    backends.select("cupy")
    for steps in (4, 12):
        card.events.clear()
        fp.solve(WELL, [0.01 * steps], cells=cells, cycle=cycle, backend="cupy", **UNCHECKED)
        counts.append({name: card.events[name] for name in ("upload", "download", "wait")})
    assert counts[0] == counts[1]


def test_a_launch_does_bounded_work(emulate, monkeypatch):
    card = emulate()
    monkeypatch.setattr(CupyBackend, "stage_work", 10 * 81)
    fp.solve(WELL, [0.4], cells=81, backend="cupy", **UNCHECKED)
    assert card.events["exact_steps"] >= 4
    assert card.events["wait"] >= card.events["exact_steps"]


def test_out_of_memory_halves_the_chunk(emulate):
    options = UNCHECKED | {"cells": 81, "sweep": {"sigma": np.linspace(0.6, 1, 21)}}
    card = emulate(largest_array=6 * 2 * 81 * 8)
    found = fp.solve(WELL, [0.05], backend="cupy", **options)
    assert card.events["exact_steps"] == 4
    assert_allclose(found.density, fp.solve(WELL, [0.05], backend="numpy", **options).density)


def test_too_little_memory_for_one_member(emulate):
    emulate(largest_array=500)
    with pytest.raises(fp.BackendError, match="even one member"):
        fp.solve(WELL, [0.05], dt=0.01, backend="cupy")


def test_single_operators_serve_a_card_with_little_shared_memory(emulate):
    card = emulate(shared_limit=48 * 1024)
    found, expected = (
        fp.solve(WELL, [0.002], dt=0.001, cells=2187, cycle="red-black", backend=name)
        for name in ("cupy", "numpy")
    )
    assert card.events["smooth"] and not card.events["red_black_steps"]
    assert_allclose(found.density, expected.density, rtol=0, atol=1e-11)


def test_auto_takes_a_device_that_works(emulate):
    emulate()
    assert fp.steady_state(WELL).backend == "cupy"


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
    with pytest.raises(fp.BackendError, match=r"CuPy is not installed.*cuda12"):
        fp.steady_state(WELL, backend="cupy")
    with warnings.catch_warnings(action="error"):
        assert fp.steady_state(WELL).backend == "numba"


def test_an_unusable_device_warns_once(emulate):
    emulate(edit=lambda source: source.replace("x[own] =", "x[own] = 2 *"))
    with pytest.warns(RuntimeWarning, match="wrong answer") as caught:
        assert [fp.steady_state(WELL).backend for _ in range(2)] == ["numba"] * 2
    assert len(caught) == 1


def test_doctor_compares_a_device_with_numpy(emulate, monkeypatch, capsys):
    emulate()
    monkeypatch.setattr(checkup, "MEMBERS", 4)
    monkeypatch.setattr(checkup, "STEPS", 3)
    assert cli.main(["doctor"]) == 0
    said = capsys.readouterr().out
    assert "available on emulated device. It agrees with NumPy" in said
    assert '"auto" picks cupy' in said


def test_doctor_names_the_remedy(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert cli.main(["doctor"]) == 0
    assert "pip install '.[cuda12]'" in capsys.readouterr().out
