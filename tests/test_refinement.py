"""Every answer's error is measured, and refined until it is small."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy import special, stats

import fpgpu as fp
from benchmarks.accuracy import CLOSED_FORMS, TIMES
from fpgpu import limits
from tests.truths import l1, mean_exit_time

PLUME = fp.Problem(1, 0.16, (0, 10), fp.Gaussian(1, 0.2))
SMOOTH = [
    "Ornstein–Uhlenbeck",
    "Forced by sin t",
    "With a loss",
    "Noise that grows in time",
    "A mode between absorbing walls",
    "A wave around a ring",
    "The same from a point",
    "Drift into an absorbing wall",
    "Square-root process",
]
# Wide enough that the walls do not show in the eighth digit
WIDER = {"Noise that grows in time": (-11, 11), "Drift into an absorbing wall": (0, 11)}


@pytest.mark.parametrize("accuracy", [1e-3, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("name", SMOOTH)
def test_the_accuracy_is_met(name, accuracy):
    problem, exact = CLOSED_FORMS[name]
    problem = problem.replace(
        domain=WIDER.get(name, (-6, 6) if problem.domain == (-5, 5) else problem.domain)
    )
    found = fp.solve(problem, TIMES, accuracy=accuracy)
    errors = np.abs(found.density - exact(found.x, TIMES[:, None])) @ np.diff(found.edges)
    assert (errors / found.mass).max() < 3 * accuracy
    assert found.error_estimate <= accuracy and found.density.min() >= 0
    assert_allclose(found.mass + found.absorbed.sum(-1) + found.lost, 1, rtol=1e-12)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-5, 1e-8])
def test_the_other_tasks_meet_it(accuracy):
    start = 0.3137
    walk = fp.Problem(1, 1, (-1, 1), fp.Point(start), boundary="absorbing")
    found = fp.first_passage(walk, accuracy=accuracy)
    right = np.expm1(-2 * (start + 1)) / np.expm1(-4)
    expected = [1 - right, right, 2 * right - 1 - start]
    assert [*found.probability, found.mean_time] == approx(expected, rel=3 * accuracy)
    rates = fp.relaxation_rates(fp.Problem("-x", 1, (-7, 7)), 3, accuracy=accuracy)
    assert rates == approx([1, 2, 3], rel=3 * accuracy)

    rest = fp.steady_state(fp.Problem("-sin(x)", 1, (0, "pi")), accuracy=accuracy)
    exact = np.exp(2 * np.cos(rest.x)) / (np.pi * special.i0(2))
    assert np.abs(rest.density - exact) @ np.diff(rest.edges) < 3 * accuracy
    assert rest.expectation("cos(x)") == approx(special.i1(2) / special.i0(2), rel=3 * accuracy)


@pytest.mark.parametrize(
    "options",
    [
        {"cells": 20},
        {"cells": 100},
        {"dt": 0.05},
        {"scheme": "bdf1"},
        {"cycle": "red-black"},
        {"edges": fp.graded_edges((-6, 6), 90, 0.5, 1.3)},
        {"dtype": "float32"},
    ],
    ids=lambda options: str(*options),
)
def test_other_options_only_say_where_and_how(options):
    problem, exact = CLOSED_FORMS["Ornstein–Uhlenbeck"]
    found = fp.solve(problem.replace(domain=(-6, 6)), [0, 1], accuracy=1e-5, **options)
    assert len(found.x) == options.get("cells", 90 if "edges" in options else 243)
    assert np.abs(found.density[1] - exact(found.x, 1)) @ np.diff(found.edges) < 3e-5
    assert found.mean[1] == approx(np.exp(-1), abs=2e-5)


def test_each_member_goes_as_far_as_it_needs(backend):
    options = {"sweep": {"sigma": [0.12, 1]}, "backend": backend, "tol": 5e-4}
    problem = fp.Problem(1, 1, (-4, 6), fp.Gaussian(0, 0.3))
    found = fp.solve(problem, [0.5], **options)
    assert found.refinement[0] > 0 == found.refinement[1]
    assert_array_equal(
        found.density[1], fp.solve(problem, [0.5], estimate_error=False, **options).density[1]
    )
    assert found.variance[:, 0] == approx(0.09 + np.array([0.12, 1]) ** 2 / 2, rel=5e-3)
    assert found.density @ np.diff(found.edges) == approx(1, abs=1e-12)
    assert_allclose(
        found.density,
        fp.solve(problem, [0.5], **options | {"backend": "numba"}).density,
        atol=1e-10,
    )


def test_currents_expectations_and_files_follow_the_refined_solve(tmp_path):
    sweep, law = {"sigma": [0.16, 1]}, stats.norm(7, np.sqrt(0.04 + 6 * 0.16**2))
    found = fp.solve(PLUME, [0, 6], sweep=sweep)
    flux = law.pdf(found.edges) * (1 + 0.16**2 / 2 * (found.edges - 7) / law.var())
    assert np.abs(found.current[0, 1] - flux).max() < 5e-3 * flux.max()
    assert found.expectation("x > 8")[0, 1] == approx(law.sf(8), rel=1e-2)
    loaded = fp.load(fp.run_batch(PLUME, tmp_path / "a.nc", times=[0, 6], sweep=sweep).path)
    for name in ("density", "current", "variance", "refinement", "error_estimate"):
        assert_allclose(getattr(loaded, name), getattr(found, name), rtol=1e-12, atol=1e-14)
    assert_allclose(loaded.expectation("x > 8"), found.expectation("x > 8"))


def test_no_estimate_means_no_refining():
    found = fp.solve(PLUME, [6], estimate_error=False)
    assert found.error_estimate is None and not found.refinement and not found.warnings
    with pytest.raises(fp.ProblemError, match="estimate_error"):
        fp.solve(PLUME, [6], estimate_error=False, accuracy=1e-3)
    with pytest.raises(fp.ProblemError, match="at least"):
        fp.solve(PLUME, [6], accuracy=1e-9, dtype="float32")


def test_a_wave_that_every_coarse_grid_wipes_out_is_noticed():
    problem = fp.Problem(1, 0.01, (0, "2*pi"), "1 + cos(x)", boundary="periodic")
    with pytest.warns(fp.AccuracyWarning, match="too coarse"):
        fp.solve(problem, [1000], cells=27)


def test_the_budget_warns_with_the_measured_error(monkeypatch):
    monkeypatch.setitem(limits.REFINED_CELLS, 1, 729)
    with pytest.warns(fp.AccuracyWarning, match=r"finest grid.*measured error is \d") as caught:
        found = fp.solve(PLUME.replace(sigma=0.05), [6], sweep={"sigma": [0.05, 1]})
    assert "1 of 2: member 0 (sigma=0.05)" in str(caught[0].message)
    assert found.warnings.tolist() == [32, 0] and found.error_estimate[0] > 5e-3


def test_cells_too_few_for_the_density_warn_and_keep_its_moments():
    layer = fp.Problem(-1, 0.1, (0, 10))
    with pytest.warns(fp.AccuracyWarning, match="too narrow"):
        found = fp.steady_state(layer)
    assert found.cell_means and found.mean == approx(0.005, rel=5e-3)
    assert l1(found, stats.expon(scale=0.005)) < 5e-3
    remedied = fp.steady_state(layer, edges=fp.graded_edges((0, 10), power=3), accuracy=5e-3)
    assert remedied.expectation("x") == approx(0.005, rel=5e-3)


def test_plain_grid_error_in_exits_and_rates():
    far = fp.Problem("-x", 0.3, (0, 50), boundary=("absorbing", "reflecting"))
    assert fp.relaxation_rates(far, 2) == approx([1, 3], rel=5e-3)
    spin = fp.Problem(1, 0.05, (0, "2*pi"), boundary="periodic")
    assert fp.relaxation_rates(spin, 1) == approx(0.05**2 / 2, rel=5e-3)
    neuron = fp.Problem("-x", 0.15, (-3, 1), fp.Point(0), boundary=("reflecting", "absorbing"))
    expected = mean_exit_time(lambda x: x * x / 0.0225, 0.01125, -1, 0, 1)
    assert fp.first_passage(neuron).mean_time == approx(expected, rel=5e-3)
    carried = fp.steady_state(fp.Problem(-1, 0, (0, 1), source="x > 0.5", loss=20))
    expected = np.exp(-5) * -np.expm1(-10) / 20
    assert np.interp(0.25, carried.x, carried.density) == approx(expected, rel=3e-2)


def test_the_plane_is_refined():
    flow = fp.Problem(("-x + 2*y", "-y - 2*x"), 1, ((-5, 5), (-5, 5)))
    found = fp.steady_state(flow, cells=54, accuracy=1e-4, flux="chang-cooper")
    exact = np.exp(-(found.x[:, None] ** 2) - found.y**2) / np.pi
    assert found.refinement and np.abs(found.density - exact).sum() * (10 / 54) ** 2 < 3e-4


def test_members_of_a_first_passage_stop_at_different_levels():
    problem = fp.Problem("-a*x", 1, (-1, 2), fp.Point(0), params={"a": 1}, boundary="absorbing")
    found = fp.first_passage(problem, sweep={"a": [0, 12]}, accuracy=1e-5)
    assert found.refinement[0] < found.refinement[1]
    assert abs(found.mean_time[0] - 2) < 3e-5
