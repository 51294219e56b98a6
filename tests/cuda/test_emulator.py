"""The kernels under other thread orders and sanitizers, and proof that the emulator bites."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fpgpu.backends.cuda import modules
from tests.cuda import emulator, workload

pytestmark = pytest.mark.usefixtures("emulate")
REPORTS = {"address": "ERROR: AddressSanitizer", "thread": "ThreadSanitizer: data race"}
TOYS = """
extern __shared__ double shared_memory[];
template <class Real> __global__ void fill(int count, Real* out) {
  shared_memory[threadIdx.x] = count;
  if (int(threadIdx.x) < count) __syncthreads();
  out[threadIdx.x] = shared_memory[threadIdx.x];
}
"""


def sanitized(sanitizer, *fault):
    def library(name):
        return subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()

    runtime = library(f"lib{sanitizer[0]}san.so")
    if sys.platform != "linux" or not Path(runtime).is_file():
        pytest.skip(f"g++ has no {sanitizer} sanitizer here")
    settings = {
        "LD_PRELOAD": f"{runtime} {library('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    # The sanitizers need fixed address ranges, which a randomised layout may have taken.
    fixed = ["setarch", platform.machine(), "-R"]
    if subprocess.run([*fixed, "true"], capture_output=True).returncode:
        fixed = []
    command = [*fixed, "env", *(f"{name}={value}" for name, value in settings.items())]
    command += [sys.executable, "-m", "tests.cuda.workload", sanitizer, *fault]
    root = Path(__file__).parents[2]
    return subprocess.run(command, cwd=root, env=os.environ, capture_output=True, text=True)


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_thread_order_does_not_matter(emulate, order):
    emulate(order=order)
    assert workload.largest_gap() < 1e-11


@pytest.mark.parametrize("sanitizer", REPORTS)
def test_every_kernel_is_clean_under_sanitizers(sanitizer):
    run = sanitized(sanitizer)
    assert run.returncode == 0, run.stderr[-3000:]
    gap, *launched = run.stdout.split()
    assert float(gap) < 1e-11
    assert {
        *modules.OPERATORS,
        *modules.PLANE,
        "exact_steps",
        "red_black_steps",
        "evaluate",
        *modules.SUMMARIES,
    } <= set(launched)


@pytest.mark.parametrize(
    ("sanitizer", "fault"), [("thread", "deleted-barrier"), ("address", "off-by-one")]
)
def test_sanitizers_catch_a_planted_fault(sanitizer, fault):
    assert REPORTS[sanitizer] in sanitized(sanitizer, fault).stderr


def test_a_deleted_barrier_also_changes_the_answer(emulate):
    emulate(edit=workload.planting("deleted-barrier"))
    with pytest.raises(workload.fp.FpgpuError):
        workload.largest_gap(workload.LINES[:1], plane=False)


@pytest.fixture
def fill():
    return emulator.build(TOYS, ["fill<double>"])["fill<double>"]


def test_a_good_launch_runs(fill):
    out = np.zeros(64)
    fill(1, 64, [np.int32(64), out], shared=512)
    assert (out == 64).all()


@pytest.mark.parametrize(
    ("blocks", "threads", "count", "shared", "words"),
    [
        (1, 1025, 1025, 16384, "invalid configuration"),
        (0, 64, 64, 512, "invalid configuration"),
        (1, 64, 64, 48 * 1024 + 8, "bytes of shared memory"),
        (1, 64, 64, 504, "past the end of shared memory"),
        (1, 64, 40, 512, "different places"),
    ],
)
def test_refuses_what_a_device_would(fill, blocks, threads, count, shared, words):
    with pytest.raises(emulator.LaunchError, match=words):
        fill(blocks, threads, [np.int32(count), np.zeros(2048)], shared=shared)


@pytest.mark.parametrize(
    "arguments",
    [
        [np.int64(64), np.zeros(64)],
        [np.int32(64), np.zeros(64, "float32")],
        [np.int32(64), np.zeros(128)[::2]],
        [np.int32(64)],
    ],
)
def test_arguments_must_match_the_signature(fill, arguments):
    with pytest.raises(TypeError):
        fill(1, 64, arguments, shared=512)
