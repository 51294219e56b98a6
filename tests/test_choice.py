"""What "auto" picks for each job."""

import subprocess
import sys

import numpy as np
import pytest

import fpgpu as fp
from fpgpu import backends
from fpgpu.backends import cores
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
        ("solve", WELL, 100_000, {"times": [1], "keep": "moments"}, "cupy"),
        ("solve", WELL, 600, {"times": [1], "keep": "moments"}, "numba"),
        ("solve", WELL.replace(boundary=fp.Held(1)), 5000, {"times": [1], "dt": 1e-3}, "cupy"),
        ("solve", FLOW, 64, {"times": [1]}, "cupy"),
        ("solve", WELL, 1, {"times": [1], "dt": 1e-7}, "numba"),
        ("solve", WELL, 300, {"times": [1]}, "numba"),
        ("solve", WELL.replace(drift=lambda x, t: t - x), 100_000, {"times": [1]}, "numba"),
        ("steady_state", WELL, 10_000, {}, "numba"),
        ("relaxation_rates", WELL, 100_000, {"count": 3}, "cupy"),
        ("relaxation_rates", WELL.replace(boundary="periodic"), 100_000, {"count": 3}, "numba"),
    ],
)
def test_a_card_only_where_it_should_win(card, task, problem, members, options, expected):
    sweep = {"sigma": np.linspace(0.5, 1, members)}
    job = make_job(TASKS[task], problem, sweep, options | {"threads": 8})
    assert choice.backend_for(job, stopgap=False).name == expected


def fewest(threads, opening=choice.OPENING, **options):
    job = make_job(TASKS["solve"], WELL, None, {"times": [1], "keep": "moments", **options})
    return choice.fewest_for_card(job, threads, opening)


def test_the_rule_counts_the_accuracy_the_threads_and_the_opening():
    assert fewest(4, accuracy=1e-7) < fewest(4) / 5
    assert fewest(1) < fewest(4) / 3
    assert fewest(4, opening=0) < fewest(4) / 100


def test_the_doctors_size_is_where_auto_changes(card):
    size = fewest(4, opening=0)
    options = {"times": [1], "keep": "moments", "threads": 4}
    jobs = (
        make_job(TASKS["solve"], WELL, {"sigma": np.ones(n)}, options) for n in (size - 1, size)
    )
    assert [choice.backend_for(job, stopgap=False).name for job in jobs] == ["numba", "cupy"]


def test_only_the_threads_that_the_process_may_use_count(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(cores, "CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr("os.cpu_count", lambda: 128)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(4), raising=False)
    cores.CPU_QUOTA.write_text("max 100000")
    assert cores.cpu_threads() == 4
    cores.CPU_QUOTA.write_text("250000 100000")
    assert cores.cpu_threads() == 3
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    assert cores.cpu_threads() == 2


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
