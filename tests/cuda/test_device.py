"""The test device computes as a card does, and catches what a card would let pass."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fpgpu as fp
from fpgpu.backends.cuda import device, modules
from tests.ptx_device import DeviceFault

TOY = """
extern __shared__ double shared[];
template <int> __global__ void toy(double* x, double* unwritten) {{
  const int t = threadIdx.x, own = blockIdx.x * blockDim.x + t;
  {}
}}
"""


def run_toy(body, blocks=2, threads=64, shared=512):
    import cupy

    module = cupy.RawModule(code=TOY.format(body), name_expressions=["toy<0>"])
    x = cupy.arange(128.0)
    arguments = (x, cupy.empty(1))
    module.get_function("toy<0>")((blocks,), (threads,), arguments, shared_mem=shared)
    return x.get()


def test_threads_exchange_values(card):
    body = """shared[t] = __shfl_xor_sync(~0u, x[own], 1);
        const int large = __syncthreads_count(t > 60);
        x[own] = shared[63 - t] + 1000 * large;"""
    assert_array_equal(run_toy(body), (np.arange(128) ^ 62) + 3000)


@pytest.mark.parametrize(
    ("body", "launch", "words"),
    [
        ("x[own + 1] = 0;", {}, "out of bounds"),
        ("x[own] = x[own - 1 - t];", {}, "out of bounds"),
        ("x[own] = *(double*)((char*)x + 4);", {}, "misaligned"),
        ("x[own] = *unwritten;", {}, "never written"),
        ("x[own] = shared[t];", {}, "never written"),
        ("shared[t] = 1;", {"shared": 504}, "end of shared memory"),
        ("shared[t] = x[own]; x[own] = shared[t & 1];", {"threads": 32}, "never written|within"),
        ("x[own] = x[own ^ 1];", {}, "race within a block"),
        ("x[0] += blockIdx.x + 1;", {"blocks": 1, "threads": 2}, "race within a block"),
        ("x[0] += blockIdx.x + 1;", {"blocks": 2, "threads": 1}, "race between blocks"),
        ("x[own] = x[own + 1];", {"threads": 1}, "race between blocks"),
        ("if (t < 40) __syncthreads();", {}, "barrier that some threads skip"),
        ("x[0] = 0;", {"threads": 1025}, "invalid launch"),
        ("x[0] = 0;", {"shared": 48 * 1024 + 8}, "invalid launch"),
    ],
)
def test_a_fault_is_caught(card, body, launch, words):
    with pytest.raises(DeviceFault, match=words):
        run_toy(body, **launch)
    card.faults.clear()


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("= value;\n      __syncthreads();", "= value;", "race within a block|never written"),
        ("present ? source[cell] : 0", "present ? source[cell + 1] : 0", "out of bounds"),
        ("state.cycles[blockIdx.x] +=", "state.cycles[0] +=", "race between blocks"),
    ],
    ids=["deleted barrier", "overrun", "shared counter"],
)
def test_a_fault_that_is_planted_in_our_kernel_is_caught(card, monkeypatch, right, wrong, words):
    source_for = modules.source_for
    assert right in source_for("exact_steps")
    monkeypatch.setattr(modules, "source_for", lambda name: source_for(name).replace(right, wrong))
    monkeypatch.setattr(device, "_tested_backend", device._tested_backend.__wrapped__)
    problem = fp.Problem("-x", 1, (-3, 3), fp.Point(1), source="a*exp(-x^2)", params={"a": 1})
    options = {"dt": 0.1, "cells": 300, "estimate_error": False, "sweep": {"a": range(30)}}
    with pytest.raises(DeviceFault, match=words):
        fp.solve(problem, [0.1], backend="cupy", **options)
    card.faults.clear()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["expm1", "log1p", "sin", "tanh"])
def test_cudas_own_functions_give_numpys_values(card, name, dtype):
    import cupy

    x = np.array([-0.9, -1e-9, 0, 0.3, 2, 70, np.inf, np.nan], dtype)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    found = getattr(cupy, name)(cupy.asarray(x)).get()
    assert_allclose(found, expected, rtol=4 * np.finfo(dtype).eps)


def test_a_replay_takes_the_same_branches_and_runs_no_kernel(card):
    well = fp.Problem("x - x^3", 0.3, (-3, 3), fp.Gaussian(0, 0.2))
    means = []
    replay = card.taped(lambda: means.append(fp.solve(well, [1], backend="cupy").density))
    assert card.kernels
    replay()
    assert card.launches and not card.kernels
    assert_array_equal(*means)
