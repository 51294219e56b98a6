"""The real CuPy takes all that the backend asks of it, and little crosses the bus."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cuda.traffic import MEMBERS

ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.usefixtures("emulate"),
    pytest.mark.skipif(not importlib.util.find_spec("cupy"), reason="the dev extra brings CuPy"),
]


def traffic(jobs):
    command = [sys.executable, "-m", "tests.cuda.traffic", jobs]
    environment = os.environ | {"CUPY_CACHE_DIR": str(ROOT / "build" / "cupy")}
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    return json.loads(run.stdout)


def test_sweeps_upload_little_and_download_their_result():
    found = traffic("sweeps")
    assert len(found) == 10
    for job, counts in found.items():
        assert counts["uploaded"] < 10e6 * MEMBERS / 10_000, job
        assert counts["downloaded"] <= 1.2 * counts["result"], job


def test_every_kind_of_call_runs_on_the_real_cupy():
    assert all(counts["launches"] for counts in traffic("kernels").values())
