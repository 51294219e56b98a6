"""Batches: chunks, failed members, and every way of being stopped."""

import errno
import random
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import fpgpu as fp
from fpgpu.batch.journal import Journal
from fpgpu.storage import files
from tests import kills

WELL = fp.Problem("a*x - x^3", 0.8, (-3, 3), fp.Gaussian(0, 0.4), params={"a": 1})
SWEEP = {"sigma": np.linspace(0.6, 1, 25), "a": [0.5, 1, 1.5]}
JOB = {"times": [0.1, 0.3], "dt": 0.01, "cells": 243, "sweep": SWEEP}
SMALL = {"memory": "1MB", **JOB}  # About eight members in a chunk


class Stop(Exception):
    pass


def stop_after(members):
    def progress(done, total):
        if done > members:
            raise Stop

    return progress


def interrupted(out, problem=WELL):
    with pytest.raises(Stop):
        fp.run_batch(problem, out, progress=stop_after(30), **SMALL)


def assert_same(one, other):
    xarray.testing.assert_identical(fp.load(one).to_xarray(), fp.load(other).to_xarray())


@pytest.mark.parametrize("ending", [".nc", ".zarr"])
def test_chunks_add_up_to_the_whole_solve(tmp_path, backend, ending):
    seen, out = [], tmp_path / f"a{ending}"
    job = SMALL | {"backend": backend, "times": [0.02], "estimate_error": False}
    if backend == "cupy":  # The budget is the host's, which then holds only the results.
        job["memory"] = "100kB"
    fp.run_batch(WELL, out, progress=lambda done, total: seen.append(done / total), **job)
    del job["memory"]
    xarray.testing.assert_allclose(
        fp.load(out).to_xarray(), fp.solve(WELL, **job).to_xarray(), rtol=0, atol=1e-13
    )
    assert seen == sorted(seen) and (seen[0], seen[-1]) == (0, 1) and len(seen) > 5
    assert list(tmp_path.iterdir()) == [out]


def test_memory_follows_the_budget(tmp_path):
    job = JOB | {"sweep": {"sigma": np.linspace(0.6, 1, 8000)}, "memory": "10MB"}
    fp.run_batch(WELL, tmp_path / "warm.nc", **SMALL)
    tracemalloc.start()
    fp.run_batch(WELL, tmp_path / "a.nc", **job)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6 < (tmp_path / "a.nc").stat().st_size / 5


def test_keeping_only_moments(tmp_path):
    fp.run_batch(WELL, tmp_path / "a.nc", keep="moments", **JOB)
    loaded = fp.load(tmp_path / "a.nc")
    assert_allclose(loaded.variance, fp.solve(WELL, **JOB).variance)
    with pytest.raises(AttributeError, match="not kept"):
        loaded.density  # noqa: B018


@pytest.mark.parametrize("dt", [0.01, None])
def test_a_failed_member_does_not_end_the_batch(tmp_path, dt):
    problem = fp.Problem("-sqrt(a)*x", 1, (-4, 4), fp.Gaussian(0, 0.5), params={"a": 1})
    report = fp.run_batch(problem, tmp_path / "a.nc", times=[0.1], dt=dt, sweep={"a": [1, -1, 4]})
    loaded = fp.load(report.path)
    assert list(report.failures) == [1] and "a=-1" in report.failures[1]
    assert_array_equal(loaded.status, [0, 1, 0])
    assert "drift" in loaded.reasons[1] and np.isnan(loaded.density[1]).all()
    expected = fp.solve(problem, [0.1], dt=dt, sweep={"a": [1, 4]})
    assert_allclose(loaded.density[::2], expected.density, rtol=0, atol=1e-13)


def test_a_member_that_diverges_gets_its_own_status(tmp_path):
    problem = fp.Problem("a*(x - x^3)", 0.4, (-6, 6), fp.Uniform(-6, 6), params={"a": 1})
    job = {"times": [100], "dt": 100, "cells": 27, "cycle": "red-black", "sweep": {"a": [0, 1]}}
    assert_array_equal(fp.load(fp.run_batch(problem, tmp_path / "a.nc", **job).path).status, [0, 2])


def test_a_mistake_in_every_member_is_bad_input(tmp_path):
    with pytest.raises(fp.ProblemError, match="negative"):
        fp.run_batch(WELL, tmp_path / "a.nc", times=[1], sweep={"sigma": [-1, -2]})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ending", [".nc", ".zarr", ".csv"])
def test_resumes_only_what_is_unfinished(tmp_path, ending):
    out, whole = tmp_path / f"a{ending}", tmp_path / f"whole{ending}"
    interrupted(out)
    with pytest.raises(fp.ProblemError, match="unfinished"):
        fp.load(out)
    assert 20 <= fp.run_batch(WELL, out, **SMALL).resumed <= 30
    fp.run_batch(WELL, whole, **SMALL)
    assert_same(out, whole)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dt": 0.02}, "dt was 0.01 and is now 0.02"),
        ({"sweep": SWEEP | {"a": [0.5, 1.1, 1.5]}}, "sweep.a was"),
        ({"keep": "moments"}, "keep was"),
        ({"times": [0.2, 0.3]}, "times was"),
    ],
)
def test_refuses_to_resume_with_other_settings(tmp_path, change, words):
    interrupted(tmp_path / "a.nc")
    with pytest.raises(fp.ProblemError, match=words):
        fp.run_batch(WELL, tmp_path / "a.nc", **(SMALL | change))
    assert fp.run_batch(WELL, tmp_path / "a.nc", overwrite=True, **(SMALL | change)).resumed == 0


def test_notices_an_edited_callable(tmp_path):
    def problem(strength):
        return fp.Problem(lambda x: -strength * x, 1, (-3, 3), WELL.initial, params={"a": 1})

    interrupted(tmp_path / "a.nc", problem(1))
    with pytest.raises(fp.ProblemError, match=r"callable\.drift"):
        fp.run_batch(problem(2), tmp_path / "a.nc", **SMALL)


def test_two_runs_cannot_write_one_output(tmp_path):
    def second_run(done, total):
        with pytest.raises(fp.ProblemError, match="Another run"):
            fp.run_batch(WELL, tmp_path / "a.nc", overwrite=True, **JOB)

    assert not fp.run_batch(WELL, tmp_path / "a.nc", progress=second_run, **SMALL).failures


def test_the_old_result_stays_until_the_new_one_is_whole(tmp_path):
    out = tmp_path / "a.nc"
    fp.run_batch(WELL, out, times=[7])
    with pytest.raises(fp.ProblemError, match="already exists"):
        fp.run_batch(WELL, out, **SMALL)
    with pytest.raises(Stop):
        fp.run_batch(WELL, out, overwrite=True, progress=stop_after(30), **SMALL)
    assert fp.load(out).t == [7]
    assert fp.run_batch(WELL, out, **SMALL).resumed
    assert list(fp.load(out).t) == JOB["times"]


@pytest.mark.parametrize("flushes", [0, 3, "result"])
def test_resumes_after_a_full_disk(tmp_path, monkeypatch, flushes):
    seen = []

    def flush(path):
        seen.append(path)
        if path.name == "draft" if flushes == "result" else len(seen) > flushes:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"a\.nc: No space"):
        patch.setattr(files, "flush", flush)
        fp.run_batch(WELL, tmp_path / "a.nc", **SMALL)
    assert not (tmp_path / "a.nc").exists()
    assert (fp.run_batch(WELL, tmp_path / "a.nc", **SMALL).resumed == 75) == (flushes == "result")
    assert_same(tmp_path / "a.nc", fp.run_batch(WELL, tmp_path / "whole.nc", **SMALL).path)


def test_resumes_when_stopped_just_after_the_result_appeared(tmp_path, monkeypatch):
    def clear(journal):
        if (tmp_path / "a.nc").exists():
            raise Stop

    with monkeypatch.context() as patch, pytest.raises(Stop):
        patch.setattr(Journal, "clear", clear)
        fp.run_batch(WELL, tmp_path / "a.nc", **SMALL)
    assert fp.run_batch(WELL, tmp_path / "a.nc", **SMALL).resumed == 75


@pytest.mark.parametrize("harm", kills.HARMS)
def test_a_damaged_chunk_is_done_again(tmp_path, harm):
    interrupted(tmp_path / "a.nc")
    chunks = sorted((tmp_path / "a.nc.partial").glob("chunk-*"))
    chunks[1].write_bytes(kills.HARMS[harm](chunks[1].read_bytes(), random.Random(1)))
    fp.run_batch(WELL, tmp_path / "a.nc", **SMALL)
    assert_same(tmp_path / "a.nc", fp.run_batch(WELL, tmp_path / "whole.nc", **SMALL).path)


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_killed_at_random_moments(pytestconfig):
    command = [sys.executable, "-m", "tests.kills", "12"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "problem",
    [
        fp.Problem(lambda x: -x, 1, (-5, 5), fp.Point(1)),
        fp.Problem(("-x", lambda y: -y), 1, ((-5, 5), (-5, 5)), fp.Gaussian((0, 0), 1)),
    ],
)
def test_currents_that_were_not_kept_need_the_coefficients(tmp_path, problem):
    fp.run_batch(problem, tmp_path / "out.nc", times=[1], cells=81, keep="density")
    with pytest.raises(AttributeError, match="keep='all'"):
        fp.load(tmp_path / "out.nc").current  # noqa: B018
