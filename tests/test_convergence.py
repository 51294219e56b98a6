"""Fitted orders, and the paper's tables."""

import numpy as np
import pytest
from scipy.linalg import expm

import fpgpu as fp
from benchmarks.accuracy import CLOSED_FORMS, l1_error
from fpgpu.paper import experiments, printed
from fpgpu.paper.tables import space_time_error
from tests import dense


@pytest.mark.parametrize("grid", printed.QUOTED)
@pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
def test_mohammadi_borzi_table(grid):
    error = space_time_error(*experiments.decaying("mohammadi-borzi", *grid, "bdf1", "auto"))
    assert error == pytest.approx(printed.QUOTED[grid], rel=0.01)


@pytest.mark.parametrize("cells", [81, 243, 729])
def test_stationary_example(backend, cells):
    found = fp.steady_state(fp.Problem("-x", 1, (-6, 6)), cells=cells, backend=backend)
    assert np.abs(found.density - np.exp(-(found.x**2)) / np.sqrt(np.pi)).max() < 1e-13


@pytest.mark.parametrize("power", [1, 1.5])
@pytest.mark.parametrize(
    "name",
    [
        "A source (Mohammadi–Borzì)",
        "A mode between absorbing walls",
        "A wave around a ring",
        "With a loss",
    ],
)
def test_second_order_in_space(name, power):
    (problem, exact), counts = CLOSED_FORMS[name], np.array([81, 162, 324])
    grids = (fp.graded_edges(problem.intervals[0], cells, "both", power) for cells in counts)
    errors = [
        l1_error(fp.solve(problem, [1], dt=1e-4, edges=edges, estimate_error=False), exact)
        for edges in grids
    ]
    assert dense.fitted_order(1 / counts, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("times", [[1], [0.137, 0.2, 0.71, 1]])
@pytest.mark.parametrize("order", [1, 2])
def test_order_in_time(order, times):
    problem, steps = (
        fp.Problem("-x", 1, (-5, 5), fp.Gaussian(1, 0.5)),
        1 / np.array([200, 400, 800, 1600]),
    )
    start = fp.solve(problem, [0], cells=81)
    exact = expm(dense.generator(lambda x: -x, 1, start.edges)) @ start.density[0]
    runs = (fp.solve(problem, times, dt=dt, cells=81, scheme=f"bdf{order}") for dt in steps)
    errors = [np.abs(run.density[-1] - exact).sum() for run in runs]
    assert dense.fitted_order(steps, errors) == pytest.approx(order, abs=0.1)
