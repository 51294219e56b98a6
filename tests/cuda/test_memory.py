"""Blocks fit the card's memory, and the host is charged only for its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu import backends
from fpgpu.backends.base import Capacity
from fpgpu.backends.cuda.backend import CupyBackend
from fpgpu.backends.cuda.formulas import CudaSampler
from fpgpu.batch import run as batch
from fpgpu.run import calls, chunks
from fpgpu.run.arguments import make_job
from fpgpu.run.catalogue import header_for
from fpgpu.run.sizes import block_size
from fpgpu.tasks import TASKS

WELL = fp.Problem("a*x - x^3", 0.8, (-3, 3), fp.Gaussian(0, 0.5), params={"a": 1})
UNCHECKED = {"dt": 0.01, "estimate_error": False, "cells": 81}


def large_job(outputs):
    options = {"times": np.linspace(0.1, 3, outputs), "keep": "moments", "backend": "cupy"}
    return make_job(TASKS["solve"], WELL, {"sigma": np.linspace(0.6, 1, 17_000)}, options)


@pytest.fixture
def misjudged(monkeypatch):
    """Another process takes the card's memory after the blocks were sized."""
    monkeypatch.setattr(CupyBackend, "capacity", Capacity(2**22, True, 2**40))


def test_blocks_follow_the_cards_free_memory(card, leave_free):
    sizes = []
    for free in (2**28, 2**31, 2**36):
        leave_free(free)
        sizes.append(block_size(large_job(30), backends.load("cupy").capacity))
    assert sizes[1] == pytest.approx(8 * sizes[0], rel=0.2)
    assert sizes[2] == 17_000


@pytest.mark.parametrize("drift", ["x - x^3", "x - x^3 + sin(t)", "mean(x) - x^3"])
def test_a_block_that_was_sized_for_the_card_fits_it(card, leave_free, monkeypatch, drift):
    leave_free(2**21 + 1000)
    monkeypatch.setattr(CupyBackend, "is_out_of_memory", lambda *_: False)
    sweep = {"sigma": np.linspace(0.7, 1, 24)}
    fp.solve(WELL.replace(drift=drift), [0.05, 0.1], sweep=sweep, backend="cupy")
    assert card.kernels["contrast"] == 2


def test_the_host_is_not_charged_for_the_cards_arrays(card, monkeypatch):
    monkeypatch.setattr("fpgpu.run.memory.available", lambda: 200e6)  # The result takes 46 MB.
    monkeypatch.setattr(calls, "solve_chunk", lambda *_, **__: "accepted")
    assert calls._solved(large_job(30), backends.load("cupy"))[1] == "accepted"


def test_a_batchs_chunks_are_whole_blocks_of_the_card(card):
    job = large_job(300)
    capacity = backends.load("cupy").capacity
    size = batch._chunk_size(job, header_for(job, "cupy"), capacity, 1, None)
    assert size >= block_size(job, capacity) > 1000


def test_out_of_memory_halves_the_block(card, leave_free, misjudged):
    options = UNCHECKED | {"sweep": {"sigma": np.linspace(0.6, 1, 64)}}
    leave_free(64 * 3 * 81 * 8)
    found = fp.solve(WELL, [0.05], backend="cupy", **options)
    assert card.kernels["exact_steps"] >= 2
    assert_allclose(found.density, fp.solve(WELL, [0.05], backend="numpy", **options).density)


def test_the_check_of_the_input_survives_it(card, leave_free, monkeypatch):
    monkeypatch.setattr(CudaSampler, "fewest_values", 0)
    leave_free(2**17)
    options = UNCHECKED | {"sweep": {"a": np.linspace(0, 1, 100)}}
    driven = WELL.replace(drift="tanh(a*x + t) - x^3")
    found, expected = (fp.solve(driven, [0.03], backend=b, **options) for b in ("cupy", "numpy"))
    assert_allclose(found.density, expected.density, atol=1e-12)


def test_a_likelihood_survives_it(card, leave_free):
    data = fp.Samples([-0.9, 0.2, 1.1], t=0.1)
    points = {"a": np.linspace(0.5, 1, 24)}
    expected = fp.log_likelihood(WELL, data, sweep=points, backend="numba")
    held = card.in_use
    fp.log_likelihood(WELL, data, sweep=points, backend="cupy")
    launches = card.kernels["exact_steps"]
    leave_free((card.peak - held) // 3)
    card.clear()
    assert_allclose(fp.log_likelihood(WELL, data, sweep=points, backend="cupy"), expected)
    assert card.kernels["exact_steps"] > launches


def test_too_little_memory_for_one_member(card, leave_free):
    leave_free(3000)
    with pytest.raises(fp.BackendError, match="even one member"):
        fp.solve(WELL, [0.05], dt=0.01, backend="cupy")


def test_a_forcing_needs_no_array_of_steps_members_and_cells(card, leave_free, misjudged):
    forced = WELL.replace(drift="sin(x - a*t)", boundary="absorbing")
    options = UNCHECKED | {"cells": 243, "sweep": {"a": np.linspace(1, 2, 4)}}
    leave_free(200 * 4 * 243 * 8 // 5)
    found, expected = (fp.solve(forced, [2], backend=b, **options) for b in ("cupy", "numpy"))
    assert (card.kernels["exact_steps"], card.kernels["assemble"]) == (1, 0)
    assert_allclose(found.density, expected.density, rtol=0, atol=1e-11)


def test_a_block_travels_while_the_next_is_solved(card, monkeypatch):
    order = []
    monkeypatch.setattr(chunks, "block_size", lambda *_: 2)
    store = chunks._store
    monkeypatch.setattr(
        chunks, "_store", lambda *given: (order.append(card.kernels["exact_steps"]), store(*given))
    )
    options = UNCHECKED | {"sweep": {"sigma": np.linspace(0.6, 1, 6)}}
    found, expected = (fp.solve(WELL, [0.05], backend=b, **options) for b in ("cupy", "numpy"))
    assert order[:3] == [2, 3, 3]
    assert_allclose(found.density, expected.density)
