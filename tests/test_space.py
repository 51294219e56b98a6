"""Three axes, and what works on any number of them."""

import numpy as np
import pytest
from numpy import inf, pi
from numpy.testing import assert_allclose
from pytest import approx

import fpgpu as fp
from fpgpu.run import memory

FLOW = fp.Problem(
    ("-x + 2*y", "-y - 2*x + z", "-z - y"), 1, ((-4, 4),) * 3, fp.Gaussian((1, 0, 0), 0.5)
)
CUBE = fp.Problem((0, 0, 0), 1, ((-1, 1),) * 3, fp.Point(0, 0, 0), boundary="absorbing")
SMALL = {"cells": 27, "accuracy": 5e-3}
SQUARE = ((-1, 1), (-1, 1))


def test_a_linear_flow_at_rest():
    found = fp.steady_state(FLOW)
    assert found.density.shape == (81, 81, 81)
    assert_allclose(found.covariance, np.eye(3) / 2, atol=1e-3)
    assert found.expectation("x*x + z^4") == approx(0.5 + 0.75, rel=2e-3)
    assert found.marginal("z").pdf(0.3) == approx(np.exp(-0.09) / pi**0.5, rel=2e-3)


def test_a_linear_flow_in_time():
    found = fp.solve(FLOW, [1], **SMALL)
    assert found.variance[0] == approx(0.5 - 0.25 * np.exp(-2), rel=1e-3)
    assert np.linalg.norm(found.mean) == approx(np.exp(-1), rel=1e-3)


def test_exits_from_a_cube():
    found = fp.first_passage(CUBE)
    assert found.mean_time == approx(0.449703, rel=5e-3)
    assert found.probability == approx([1 / 6] * 6)
    values = fp.backward(CUBE, running=1, cells=27, estimate_error=False)
    assert values.at(0, 0, 0) == approx(0.449703, rel=2e-3)


def test_values_at_a_horizon_in_a_cube():
    orders = np.arange(1, 40, 2)
    line = (4 / pi / orders * (-1) ** (orders // 2) * np.exp(-((orders * pi) ** 2) / 16)).sum()
    found = fp.backward(CUBE, 1, [0.5], cells=27, estimate_error=False)
    assert found.at(0, 0, 0) == approx(line**3, rel=5e-3)


def test_rates_on_three_axes():
    problem = fp.Problem(("-x", "-1.5*y", "-2.5*z"), 1, ((-4, 4), (-3.5, 3.5), (-3, 3)))
    assert fp.relaxation_rates(problem, 3, cells=27, accuracy=0.02) == approx([1, 1.5, 2], rel=0.02)


@pytest.mark.parametrize("options", [{}, {"dt": 0.05}, {"dt": 0.05, "cycle": "red-black"}])
def test_every_backend_agrees_in_time(fast_backend, options):
    options = options | {"cells": 9, "estimate_error": False}
    ours, reference = (fp.solve(FLOW, [0.1], backend=a, **options) for a in (fast_backend, "numpy"))
    assert_allclose(ours.density, reference.density, atol=1e-8)


def test_the_multigrid_takes_few_cycles_on_any_grid():
    options = {"cycle": "red-black", "estimate_error": False}
    assert max(fp.steady_state(FLOW, cells=each, **options).cycles for each in (27, 54)) < 40


def test_a_grid_too_large_for_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**9)
    with pytest.raises(fp.ProblemError, match="too large for memory"):
        fp.steady_state(FLOW, cells=243)
    with pytest.raises(fp.ProblemError, match="over the limit"):
        fp.steady_state(FLOW, cells=729)


def test_z_stays_a_parameter_in_the_plane():
    problem = fp.Problem(("z - x", "-y"), 1, ((-4, 6), (-4, 4)), params={"z": 1})
    assert fp.steady_state(problem, cells=81).mean[0] == approx(1, rel=1e-4)


def test_pictures_and_files(tmp_path):
    found = fp.solve(FLOW, [0.1, 0.2], cells=9, estimate_error=False)
    titles = [axes.get_title() for axes in found.plot().axes]
    assert {"summed over x", "summed over y", "summed over z"} <= set(titles)
    assert {"y", "z"} <= {a.get_xlabel() for a in found.plot(at={"x": 0}).axes} | {
        a.get_ylabel() for a in found.plot(at={"x": 0}).axes
    }
    values = fp.backward(CUBE, running=1, cells=9, estimate_error=False)
    assert "z = 0" in [axes.get_title() for axes in values.plot().axes]
    found.save(tmp_path / "flow.nc")
    assert_allclose(fp.load(tmp_path / "flow.nc").current[2], found.current[2])


# ---- What a line has, on several axes


@pytest.mark.parametrize("axes", [2, 3])
def test_a_potential_gives_boltzmanns_density(axes):
    energy = "(x^2 + x*y + y^2)/2" + " + z^2" * (axes == 3)
    problem = fp.Problem(fp.Potential(energy, kT=0.5), "1 + x^2/10", ((-4, 4),) * axes)
    found = fp.steady_state(problem, cells=27, estimate_error=False)
    assert_allclose(found.covariance[:2, :2], np.array([[2, -1], [-1, 2]]) / 3, atol=1e-4)


def test_a_held_wall_that_varies_along_it():
    found = fp.steady_state(
        fp.Problem((0, 0), 1, SQUARE, boundary=fp.Held("3 + x*y + x")), cells=27
    )
    assert found.pdf(0.3, 0.5) == approx(3.45, rel=1e-6)


def test_an_inflow_through_a_slit_is_exact_in_mass():
    walls = ((fp.Inflow("abs(y) < 0.123"), "absorbing"), "reflecting")
    problem = fp.Problem((0, 0), 1, SQUARE, boundary=walls)
    assert fp.steady_state(problem, cells=27, estimate_error=False).added == approx(0.246, rel=1e-6)


NEURON = fp.Problem(
    "1.2 - x", 0.5, (-2, 1), fp.Point(0), boundary=("reflecting", fp.Reinjecting(0))
)


def adapting(at):
    walls = (("reflecting", fp.Reinjecting(at)), "reflecting")
    return fp.Problem(("1.2 - x", "-y"), 0.5, ((-2, 1), (-2, 3)), fp.Point(0, 0), boundary=walls)


@pytest.mark.parametrize("options", [{}, {"scheme": "bdf2"}])
def test_reinjection_keeps_the_other_coordinates(options):
    found = fp.solve(adapting(0), [1], cells=(81, 27), estimate_error=False, **options)
    true = fp.solve(NEURON, [1], cells=81, estimate_error=False)
    assert found.absorbed[0, 1] == approx(true.absorbed[0, 1], rel=1e-3)
    assert found.mass == approx(1) and found.mean[0, 1] == approx(0, abs=1e-4)


def test_each_spike_moves_the_adaptation():
    found = fp.steady_state(adapting((0, "y + 0.3")), cells=81, accuracy=5e-3)
    rate = fp.steady_state(NEURON).outflow[1]
    assert found.outflow[1] == approx(rate, rel=5e-3)
    assert found.mean[1] == approx(0.3 * rate, rel=5e-3)
    assert fp.first_passage(adapting(0), cells=81).mean_time == approx(1 / rate, rel=5e-3)


def test_means_on_two_axes():
    start = fp.Gaussian((1, 0), 0.5)
    problem = fp.Problem(("mean(x) - x", "mean(x) - y"), 1, ((-3, 5), (-4, 5)), start)
    found = fp.solve(problem, [1], cells=81, accuracy=5e-3)
    assert found.mean[0] == approx([1, 1 - np.exp(-1)], abs=3e-3)
    assert found.current[0].shape == (1, 82, 81)
    rest = fp.steady_state(
        problem.replace(drift=("1 + mean(x)/2 - 1.5*x", "mean(x) - y")), cells=45
    )
    assert rest.mean == approx([1, 1], abs=3e-3)


def test_a_swept_threshold():
    start = fp.Point(0, 0)
    race = fp.Problem((1.5, 1), 1, ((-inf, "B"),) * 2, start, params={"B": 1}, boundary="absorbing")
    found = fp.first_passage(race, sweep={"B": [1, 2]})
    assert found.mean_time[0] == approx(0.45733, rel=2e-3)
    assert found.mean_time[1] == approx(fp.first_passage(race.replace(B=2)).mean_time, rel=2e-3)


@pytest.mark.parametrize("axis", [0, 1])
def test_walls_that_close_in_on_either_axis(axis):
    ends = ("-1 + t/4", "1 - t/4")
    line = fp.Problem(1, 1, ends, fp.Gaussian(0, 0.2), boundary="absorbing")
    order = slice(None, None, -1 if axis else 1)
    drift = (1, f"-{'yx'[axis]}")[order]
    walls = ("absorbing", "reflecting")[order]
    plane = fp.Problem(drift, 1, (ends, (-4, 4))[order], fp.Gaussian(0, 0.2), boundary=walls)
    found, true = (
        fp.solve(plane, [0.5], cells=81, accuracy=5e-3),
        fp.solve(line, [0.5], cells=81, accuracy=1e-5),
    )
    assert_allclose(found.absorbed[:, 2 * axis : 2 * axis + 2], true.absorbed, rtol=5e-3)
    assert found.variance[0, axis] == approx(true.variance[0], rel=5e-3)
    marginal = found.marginal("xy"[axis])
    assert_allclose(marginal.density, true.density, atol=3e-3)
    assert_allclose(marginal.current, true.current, atol=5e-3)


def test_a_box_that_widens_on_both_axes_keeps_its_mass():
    domain = (("-1 - t", "1 + t"), (0, "1 + t/2"))
    problem = fp.Problem(fp.Potential("x*y/9"), 3, domain, 1, source=1, normalize=True)
    found = fp.solve(problem, [1], cells=45, dt=0.02, estimate_error=False)
    assert found.mass == approx(1 + 2 * (1 + 0.75 + 1 / 6), rel=1e-3)
    assert (found.density * np.outer(*map(np.diff, found.edges))).sum() == approx(found.mass)
    assert found.mean[0, 1] == approx(0.75, abs=0.02)


def test_values_between_swept_walls():
    problem = fp.Problem((0, 0), 1, (("-B", "B"),) * 2, params={"B": 1}, boundary="absorbing")
    found = fp.backward(problem, running=1, sweep={"B": [1, 2]}, cells=45, estimate_error=False)
    assert found.at(0, 0) == approx([0.589371, 4 * 0.589371], rel=2e-3)
