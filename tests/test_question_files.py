"""Values, modes, survivors and jumps in run files, batches, result files and pictures."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fpgpu as fp

SEARCH = """
[problem]
drift = 0
sigma = 1
domain = [-4, 1]
boundary = ["reflecting", "absorbing"]
params = { r = 2 }
jumps = [{ rate = "r", to = { point = 0 } }, { rate = 0, by = { uniform = { lo = 0, hi = 1 } } }]

[solve]
running = 1
exits = { right = 10 }
count = 2
surviving = true

[sweep]
r = [1, 2]
"""
WALK = fp.Problem(0, 1, (-1, 1), boundary="absorbing")


@pytest.mark.parametrize("task", ["backward", "modes", "steady-state"])
def test_a_run_file(task, command):
    Path("search.toml").write_text(SEARCH)
    said = command(f"run search.toml --task {task}")
    assert {"backward": "from -1.5", "modes": "rate 2", "steady-state": "absorbed"}[task] in said
    assert "jumps" in command("info search.nc") and Path("search.png").exists()
    found = fp.load("search.nc")
    if task == "backward":
        assert_allclose(found.at(0)[1], 10 + np.expm1(2) / 2, 1e-3)
    else:  # With resets at the rate r, that of escape solves λ = r exp(−√(2(r − λ))).
        rate = found.rates[1, 0] if task == "modes" else found.outflow[1, 1]
        assert_allclose(rate, 2 * np.exp(-np.sqrt(2 * (2 - rate))), 1e-3)


@pytest.mark.parametrize("ending", [".nc", ".zarr", ".csv"])
def test_values_come_back_whole(ending, tmp_path):
    values = fp.backward(WALK, "1 - x^2", [0.5, 1], sweep={"sigma": [1, 2, 3]})
    values.save(tmp_path / f"values{ending}")
    loaded = fp.load(tmp_path / f"values{ending}")
    assert_array_equal(loaded.curvature, values.curvature)
    assert_array_equal(loaded.at([0.1, 0.9999]), values.at([0.1, 0.9999]))
    assert loaded.settings["payoff"] == "1 - x^2"
    assert len(loaded.to_dataframe()) == 3 * 2 * 243


def test_complex_modes_come_back_whole(tmp_path):
    slow = fp.modes(fp.Problem(1, 1, (0, 6), boundary="periodic"), 2)
    slow.save(tmp_path / "slow.nc")
    assert_array_equal(fp.load(tmp_path / "slow.nc").observable, slow.observable)
    slow.save(tmp_path / "slow.csv")
    assert_array_equal(fp.load(tmp_path / "slow.csv").frequencies, slow.frequencies)


def test_a_member_that_fails_does_not_end_a_batch(tmp_path):
    problem = WALK.replace(loss="k", params={"k": 0})
    out = tmp_path / "times.nc"
    report = fp.run_batch(problem, out, task="backward", running=1, sweep={"k": [0, -5]})
    assert "Growth outruns" in report.failures[1]
    assert_allclose(fp.load(out).at(0), [1, np.nan], 1e-3)


def test_a_callable_payoff_does_not_stop_a_pickle():
    values = fp.backward(WALK, lambda x: 1 - x * x, [1])
    assert pickle.loads(pickle.dumps(values)).at(0) == values.at(0)


@pytest.mark.parametrize("problem", [WALK, WALK.replace(drift=(0, 0), domain=((-1, 1), (-1, 1)))])
def test_pictures(problem):
    values = fp.backward(problem, running=1, cells=81)
    slow = fp.modes(problem, 2, cells=81)
    for result in (values, slow):
        assert all(axes.has_data() for axes in result.plot().axes)
    assert "Values" in repr(values) and "rate 2" in repr(slow)
