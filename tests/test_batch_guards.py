"""A batch never mixes numbers, loses a file, or fails without saying why."""

import csv
import errno
import json
import re
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import filelock
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from fpgpu.run import memory
from tests.test_batch import JOB, SMALL, WELL, Stop, assert_same, interrupted, stop_after


def with_drift(drift):
    return fp.Problem(drift, 1, (-3, 3), WELL.initial, params={"a": 1})


def test_a_callable_that_changed_for_a_few_members_is_noticed(tmp_path):
    settings, out = {"extra": 0}, tmp_path / "a.nc"

    def drift(x, sigma):
        return -x * (1 + settings["extra"] * ((sigma > 0.63) & (sigma < 0.66)))

    interrupted(out, with_drift(drift))
    settings["extra"] = 1
    with pytest.raises(fp.ProblemError, match=r"callable\.drift"):
        fp.run_batch(with_drift(drift), out, **SMALL)
    assert fp.run_batch(with_drift(drift), out, overwrite=True, **SMALL).resumed == 0
    assert_allclose(fp.load(out).variance, fp.solve(with_drift(drift), **JOB).variance)


def test_overwrite_starts_afresh(tmp_path):
    interrupted(tmp_path / "a.nc")
    assert fp.run_batch(WELL, tmp_path / "a.nc", overwrite=True, **SMALL).resumed == 0


def test_a_run_of_an_earlier_release_is_neither_used_nor_deleted(tmp_path):
    folder = tmp_path / "a.nc.partial"
    folder.mkdir()
    (folder / "manifest.json").write_text(json.dumps({"identity": {"dt": 0.01}, "size": 8}))
    (folder / "chunk-000000000").write_bytes(b"old numbers")
    with pytest.raises(fp.ProblemError, match="another release"):
        fp.run_batch(WELL, tmp_path / "a.nc", **SMALL)
    assert (folder / "chunk-000000000").read_bytes() == b"old numbers"


def test_an_edited_table_is_named(tmp_path):
    x = np.linspace(-3, 3, 201)
    interrupted(tmp_path / "a.nc", with_drift(fp.Table(x, -x)))
    with pytest.raises(fp.ProblemError, match="drift") as caught:
        fp.run_batch(with_drift(fp.Table(x, -x + 0.01 * (x == x[100]))), tmp_path / "a.nc", **SMALL)
    assert not re.search(r" was (.*) and is now \1", str(caught.value))


def save_load_and_batch_in_threads(folder):
    result = fp.solve(WELL, **JOB)

    def work(number):
        for ending in (".nc", ".nc", ".zarr", ".csv"):
            out = f"{folder}/{number}{ending}"
            result.save(out, overwrite=True)
            assert_allclose(fp.load(out).mean, result.mean)
            fp.run_batch(WELL, out, overwrite=True, **JOB)
            assert_allclose(fp.load(out).variance, result.variance)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))


def test_files_are_safe_from_several_threads(tmp_path, pytestconfig):
    """In a process of its own, for the fault was a crash."""
    code = f"import sys, {__name__} as t; t.save_load_and_batch_in_threads(sys.argv[1])"
    subprocess.run([sys.executable, "-c", code, tmp_path], cwd=pytestconfig.rootpath, check=True)


def test_a_lower_budget_takes_effect_on_resuming(tmp_path):
    job = JOB | {"sweep": {"sigma": np.linspace(0.6, 1, 8000)}}
    fp.run_batch(WELL, tmp_path / "whole.nc", **job)
    with pytest.raises(Stop):
        fp.run_batch(WELL, tmp_path / "a.nc", progress=stop_after(4000), **job)
    tracemalloc.start()
    report = fp.run_batch(WELL, tmp_path / "a.nc", memory="5MB", **job)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert report.resumed and peak < 5e6
    assert_allclose(
        fp.load(report.path).density, fp.load(tmp_path / "whole.nc").density, atol=1e-13
    )


@pytest.mark.parametrize(
    ("entry", "limit"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_any_group_above_binds(tmp_path, monkeypatch, entry, limit):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text("50000000\n")
    (tmp_path / "own").write_text(entry + "\n")
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    with pytest.raises(fp.ProblemError, match=r"0\.05 GB are free"):
        fp.steady_state(WELL, cells=729, sweep={"sigma": np.linspace(1, 2, 50_000)})


def test_the_limit_on_the_address_space_binds(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**6, 10**6))
    assert memory.available() == 0


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_disk_without_locks(tmp_path, monkeypatch, number):
    def refuse(lock, *args, **options):
        raise OSError(number, "No locks here")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    fp.run_batch(WELL, tmp_path / "whole.nc", **SMALL)
    interrupted(tmp_path / "a.nc")
    stale = tmp_path / "a.nc.partial" / "soft-lock"
    stale.write_text("1\nanother-host\n")
    with pytest.raises(fp.ProblemError, match=r"delete .*soft-lock"):
        fp.run_batch(WELL, tmp_path / "a.nc", **SMALL)
    stale.unlink()
    assert_same(fp.run_batch(WELL, tmp_path / "a.nc", **SMALL).path, tmp_path / "whole.nc")


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    fp.run_batch(WELL, "~/a.nc", **JOB)
    fp.load("~/a.nc").save("~/b.nc")
    assert sorted(each.name for each in tmp_path.rglob("*")) == ["a.nc", "b.nc", "home"]


def test_no_output_replaces_an_input(tmp_path):
    path, text = tmp_path / "force.csv", "x,force\n-3,3\n3,-3\n"
    path.write_text(text)
    problem = with_drift(fp.Table.from_csv(path))
    with pytest.raises(fp.ProblemError, match="input"):
        fp.run_batch(problem, path, overwrite=True, **JOB)
    with pytest.raises(fp.ProblemError, match="input"):
        fp.steady_state(problem).save(path, overwrite=True)
    assert path.read_text() == text


def test_any_csv_reader_takes_a_result_on_many_cells(tmp_path):
    result = fp.steady_state(WELL, cells=19683)
    result.save(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="", encoding="utf-8") as file:
        assert max(len(cell) for row in csv.reader(file) for cell in row) < 131_072
    assert_allclose(fp.load(tmp_path / "a.csv").edges, result.edges)
