"""What "auto" picks for each job."""

import subprocess
import sys

import numpy as np
import pytest

import fpgpu as fp
from fpgpu import backends
from fpgpu.run import choice
from fpgpu.run.arguments import make_job
from fpgpu.tasks import TASKS

WELL = fp.Problem("x - x^3", 0.4, (-3, 3), fp.Gaussian(0, 0.2))
FLOW = fp.Problem(("y - x", "-x - y"), 1, ((-4, 4), (-4, 4)), fp.Gaussian((0, 1), 0.7))


@pytest.fixture(autouse=True)
def _choose_afresh(monkeypatch, _cpu_by_default):
    monkeypatch.delenv("FPGPU_BACKEND")
    backends.works.cache_clear()
    yield
    backends.works.cache_clear()


@pytest.mark.parametrize(
    ("task", "problem", "members", "options", "expected"),
    [
        ("solve", WELL, 100_000, {"times": [1]}, "cupy"),
        ("solve", FLOW, 64, {"times": [1]}, "cupy"),
        ("solve", WELL, 1, {"times": [1], "dt": 1e-7}, "numba"),
        ("solve", WELL, 300, {"times": [1]}, "numba"),
        ("solve", WELL.replace(drift=lambda x, t: t - x), 100_000, {"times": [1]}, "numba"),
        ("steady_state", WELL, 10_000, {}, "numba"),
        ("relaxation_rates", WELL, 100_000, {"count": 3}, "cupy"),
        ("relaxation_rates", WELL.replace(boundary="periodic"), 100_000, {"count": 3}, "numba"),
    ],
)
def test_a_card_only_where_it_should_win(emulate, task, problem, members, options, expected):
    emulate()
    sweep = {"sigma": np.linspace(0.5, 1, members)}
    job = make_job(TASKS[task], problem, sweep, options | {"threads": 8})
    assert choice.backend_for(job, stopgap=False).name == expected


def in_a_new_process(code):
    start = "import sys, fpgpu as fp; p = fp.Problem('x - x^3', .4, (-3, 3), fp.Gaussian(0, .2))\n"
    return subprocess.check_output([sys.executable, "-c", start + code], text=True).split()


def test_a_first_small_solve_does_not_wait_for_numba():
    code = "print(fp.solve(p, [1]).backend, fp.steady_state(p).backend, 'numba' in sys.modules)"
    assert in_a_new_process(code) == ["numpy", "numpy", "False"]


def test_a_loop_of_small_solves_moves_on_to_numba():
    used = in_a_new_process("for _ in range(60): print(fp.solve(p, [1], dt=0.004).backend)")
    assert used[0] == "numpy" and used[-10:] == ["numba"] * 10


def test_a_job_that_only_seemed_small_starts_again_on_numba():
    assert in_a_new_process("print(fp.solve(p, [1], tol=1e-9, scheme='bdf2').backend)") == ["numba"]


def test_the_readmes_sweep_is_done_before_numba_would_have_loaded():
    sweep = "{'sigma': [0.2 + n / 1250 for n in range(1000)]}"
    code = f"print(fp.solve(p, [0.5, 1, 3], sweep={sweep}).backend, 'numba' in sys.modules)"
    assert in_a_new_process(code) == ["numpy", "False"]


def test_a_series_that_only_seemed_small_starts_again_on_numba():
    code = "ring = fp.Problem(1, 0.02, (0, 1), fp.Gaussian(0.5, 0.1), boundary='periodic')\n"
    assert in_a_new_process(code + "print(fp.solve(ring, [30]).backend)") == ["numba"]
