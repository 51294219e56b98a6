"""The CUDA backend's launch shapes, what it says when it cannot run, and the doctor."""

import sys
import warnings

import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu import backends, cli
from fpgpu.backends.cuda import device, modules
from fpgpu.backends.cuda.backend import CupyBackend
from fpgpu.cli import checkup

WELL = fp.Problem("x - x^3", 0.8, (-3, 3), fp.Gaussian(0, 0.5))
UNCHECKED = {"dt": 0.01, "estimate_error": False}


@pytest.fixture(autouse=True)
def _choose_afresh(monkeypatch, _cpu_by_default):
    monkeypatch.delenv("FPGPU_BACKEND")
    backends.works.cache_clear()
    yield
    backends.works.cache_clear()


@pytest.fixture
def reopen(card, monkeypatch):
    """Opens the card afresh from now on, with an edit of the kernels' text."""

    def reopen(*edit):
        source_for = modules.source_for
        monkeypatch.setattr(modules, "source_for", lambda k: source_for(k).replace(*edit))
        monkeypatch.setattr(device, "_tested_backend", device._tested_backend.__wrapped__)

    return reopen


def test_red_black_takes_many_steps_in_a_launch_and_stops_at_its_budget(card, monkeypatch):
    options = UNCHECKED | {"cells": 81, "cycle": "red-black"}
    options["sweep"] = {"sigma": [0.4, 2]}  # They need different numbers of cycles.
    whole = fp.solve(WELL, [0.2, 0.6], backend="cupy", **options)
    assert card.kernels["red_black_steps"] == 1
    monkeypatch.setattr(CupyBackend, "batch_work", 60 * 256 * 81)
    cut = fp.solve(WELL, [0.2, 0.6], backend="cupy", **options)
    assert card.kernels["red_black_steps"] > whole.cycles.max() / 30
    assert_allclose(cut.density, whole.density, rtol=1e-13)
    assert (cut.cycles == whole.cycles).all()


@pytest.mark.parametrize(
    ("cells", "cycle", "shared"),
    [(5000, "exact", 99), (3300, "red-black", 99), (2187, "red-black", 48)],
)
def test_a_line_that_fits_no_block_still_takes_one_launch(card, monkeypatch, cells, cycle, shared):
    card.shared_limit = shared * 1024
    monkeypatch.setattr(backends.load("cupy"), "_shared_limit", card.shared_limit)
    options = UNCHECKED | {"dt": 1e-4, "cells": cells, "cycle": cycle}
    found, expected = (fp.solve(WELL, [1e-3], backend=b, **options) for b in ("cupy", "numpy"))
    assert card.kernels[cycle.replace("-", "_") + "_steps"] == 1
    assert_allclose(found.density, expected.density, rtol=0, atol=1e-11)


def test_a_few_very_long_lines_take_the_single_kernels(card, monkeypatch):
    monkeypatch.setattr(CupyBackend, "longest_line", 100)
    problem = WELL.replace(boundary=(fp.Held(0.1), fp.Reinjecting(0)), domain=(-1, 1))
    options = UNCHECKED | {"cells": 200}
    found, expected = (fp.solve(problem, [0.03], backend=b, **options) for b in ("cupy", "numpy"))
    assert card.kernels["eliminate"] and not card.kernels["fed_steps"]
    assert_allclose(found.density, expected.density, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("status", "driver", "words"),
    [
        (100, True, "No CUDA device"),
        (35, False, "No CUDA driver"),
        (35, True, "too old"),
        (3, True, "spawn"),
    ],
)
def test_says_what_is_missing(card, monkeypatch, status, driver, words):
    card.status = status
    monkeypatch.setattr(device, "driver_is_installed", lambda: driver)
    with pytest.raises(fp.BackendError, match=words):
        fp.steady_state(WELL, backend="cupy")


@pytest.mark.parametrize(
    ("capability", "version", "words"),
    [
        (70, 13, r"sm_70, and CUDA 13 compiles only for sm_75.*uninstall cupy-cuda13x.*cuda12"),
        (37, 12, r"sm_37.*backend='numba'"),
        (86, 13, r"invalid value.*If NVRTC is missing"),
    ],
)
def test_a_card_that_nvrtc_has_dropped_is_named(card, monkeypatch, capability, version, words):
    import cupy

    def refuse(*_):
        raise RuntimeError("invalid value for --gpu-architecture")

    card.capability = capability
    monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", lambda: (version, 0))
    monkeypatch.setattr(device, "_tested_backend", refuse)
    with pytest.raises(fp.BackendError, match=words):
        fp.steady_state(WELL, backend="cupy")


def test_without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(fp.BackendError, match=r"CuPy is not installed.*cuda12"):
        fp.steady_state(WELL, backend="cupy")
    with warnings.catch_warnings(action="error"):
        assert backends.on_device() is None


def test_an_unusable_device_warns_once(reopen):
    reopen("x[own] =", "x[own] = 2 *")
    with pytest.warns(RuntimeWarning, match="wrong answer") as caught:
        assert [backends.on_device() for _ in range(2)] == [None] * 2
    assert len(caught) == 1


@pytest.fixture
def quick_doctor(monkeypatch):
    """Lets the doctor make only the trials of some parts."""
    monkeypatch.setattr(checkup, "SWEEP_SIZES", (1, 2))
    monkeypatch.setattr(checkup, "_REPEATS", 1)
    every = checkup.trials
    return lambda *parts: monkeypatch.setattr(
        checkup, "trials", lambda backend: (t for t in every(backend) if t.part in parts)
    )


@pytest.mark.slow_on_device
def test_doctor_tries_every_kernel_shape_and_type(card, quick_doctor, capsys):
    assert cli.main(["doctor"]) == 0
    assert "exact cycle      float32  22 of 22 agree" in capsys.readouterr().out
    every = {*modules.OPERATORS, *modules.PLANE, *modules.SUMMARIES, *modules.LOOPS, "evaluate"}
    every |= {*modules.BOX, "stencil_pass"}
    assert every <= set(card.kernels)


def test_doctor_writes_a_report(card, quick_doctor, command, tmp_path):
    quick_doctor("at rest")
    said = command("doctor --report card.txt")
    report = (tmp_path / "card.txt").read_text("utf-8")
    assert report in said and str(tmp_path) not in report
    for words in ("PTX on the CPU (sm_86, 8 GiB", "4 of 4 agree", "The card wins", '"auto" takes'):
        assert words in report
    assert "card.txt" in command("doctor --report card.txt", code=2)


@pytest.mark.parametrize(
    ("card_ms", "cpu_ms", "members"),
    [((5, 6), (1, 41), 449), ((5, 50), (1, 41), None), ((1, 2), (3, 41), 32)],
)
def test_the_size_at_which_the_card_wins(card_ms, cpu_ms, members):
    assert checkup.crossover(card_ms, cpu_ms) == members


def test_doctor_names_what_fails(reopen, quick_doctor, capsys):
    reopen("below <= orders", "below < orders")
    quick_doctor("at rest")
    assert cli.main(["doctor"]) != 0
    said = capsys.readouterr().out
    assert "3 of 4 agree" in said and "FAILED, rates" in said and "DO NOT USE IT" in said


def test_doctor_names_the_remedy(quick_doctor, monkeypatch, capsys):
    quick_doctor()
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert cli.main(["doctor"]) == 0
    assert "pip install '.[cuda12]'" in capsys.readouterr().out
