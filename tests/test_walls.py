"""Walls against closed forms, on each backend. The reactive one is the manual's own recipe."""

import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import fpgpu as fp

RECIPE = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/architecture.md").read_text(), re.S
)[0]


@pytest.fixture(scope="module")
def robin():
    exec(RECIPE, scope := {})
    return scope["Robin"]


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
@pytest.mark.parametrize("upper", [False, True])
def test_a_reactive_wall_adds_its_own_delay(backend, cycle, upper, robin):
    """From the reflecting wall of (0, 1), the mean time is 1/σ² + 1/rate."""
    walls = ("reflecting", robin("k"))[:: 1 if upper else -1]
    problem = fp.Problem(0, 1, (0, 1), fp.Point(1 - upper), params={"k": 1}, boundary=walls)
    rates = np.array([0.5, 2, 1e6])
    found = fp.first_passage(problem, cells=81, sweep={"k": rates}, backend=backend, cycle=cycle)
    assert found.mean_time == approx(1 + 1 / rates, rel=1e-6)
    assert found.probability[:, int(upper)] == approx(1, abs=1e-7)


def test_a_wall_may_vary_in_time_and_is_stored(backend, robin, tmp_path):
    """With quick mixing the density stays level, and decays at the wall's rate."""
    problem = fp.Problem(0, 100, (0, 1), fp.Uniform(0, 1), boundary=("reflecting", robin("2*t")))
    fp.run_batch(
        problem, tmp_path / "a.nc", times=[1], dt=0.005, cells=27, backend=backend, keep="density"
    )
    found = fp.load(tmp_path / "a.nc")
    assert found.mass == approx([np.exp(-1)], rel=2e-4)
    assert found.current[0, [0, -1]] == approx([0, 2 * np.exp(-1)], rel=2e-4)


def test_a_reactive_wall_in_the_plane(backend, robin):
    walls = ("periodic", ("reflecting", robin(2)))
    problem = fp.Problem((1, 0), 1, ((0, 1), (0, 1)), fp.Point(0.5, 0), boundary=walls)
    assert fp.first_passage(problem, cells=(30, 36), backend=backend).mean_time == approx(1.5)
