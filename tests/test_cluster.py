"""Batches on a real Dask cluster, on loopback."""

import os
import threading

import numpy as np
import psutil
import pytest
import xarray

import fpgpu as fp
from fpgpu import cli
from fpgpu.batch import cluster
from fpgpu.run.arguments import make_job
from fpgpu.tasks import TASKS

distributed = pytest.importorskip("distributed")


def test_a_killed_worker_changes_nothing(tmp_path):
    problem = fp.Problem(lambda x: x - x**3, 0.8, (-3, 3), fp.Gaussian(0, 0.4))
    sigmas = np.append(np.linspace(0.6, 1, 2000), -1)
    job = {"times": [0.5, 1], "sweep": {"sigma": sigmas}, "memory": "20MB"}
    fp.run_batch(problem, tmp_path / "alone.nc", **job)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as local,
        distributed.Client(local) as client,
    ):
        workers, killed = list(client.run(os.getpid).values()), []

        def kill_one(done, total):
            if done > 300 and not killed:
                psutil.Process(workers[0]).kill()
                killed.append(done)

        report = fp.run_batch(problem, tmp_path / "a.nc", client=client, progress=kill_one, **job)
    assert killed[0] < 1000 and list(report.failures) == [2000]
    xarray.testing.assert_identical(
        *(fp.load(tmp_path / name).to_xarray() for name in ("a.nc", "alone.nc"))
    )


def test_the_command_starts_or_joins_workers(tmp_path):
    def run(name, *more):
        settings = ["--set", "times=[0.5]", "--no-plot", "-o", str(tmp_path / name)]
        assert cli.main(["run", "double-well", *settings, *more]) == 0
        return fp.load(tmp_path / name).to_xarray()

    alone = run("alone.nc")
    xarray.testing.assert_identical(run("local.nc", "--workers", "2"), alone)
    with cluster.connect(1, None, None) as client:
        joined = run("joined.nc", "--scheduler", client.scheduler.address)
    xarray.testing.assert_identical(joined, alone)


def test_a_scheduler_with_no_workers_is_announced(capsys):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=0, **loopback) as local, local.get_client() as client:
        threading.Timer(1, local.scale, [1]).start()
        job = make_job(
            TASKS["steady_state"], fp.Problem("-x", 1, (-3, 3)), None, {"backend": "numpy"}
        )
        assert cluster.remote_backend(client, job)[0] == "numpy"
    assert "no workers" in capsys.readouterr().err


def test_each_gpu_worker_sees_one_device(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6")
    with cluster.connect(None, "0,2", None) as client:
        seen = client.run(os.getenv, "CUDA_VISIBLE_DEVICES")
        assert sorted(seen.values()) == ["4", "6"]
        assert set(client.nthreads().values()) == {1}


def test_workers_share_the_cores():
    for count in (1, 2, 64):
        workers = cluster.cluster_spec(count)["workers"].values()
        assert sum(each["options"]["nthreads"] for each in workers) <= max(os.cpu_count(), count)


@pytest.mark.parametrize("flags", [(2, "0", None), (None, "0,0", None), (0, None, None)])
def test_bad_cluster_flags(flags):
    with pytest.raises(fp.ProblemError), cluster.connect(*flags):
        pass
