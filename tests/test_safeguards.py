"""Each test here fails if one safeguard against a silent error is taken out."""

import numpy as np
import pytest
from numpy import inf
from pytest import approx
from scipy import stats
from scipy.integrate import quad
from scipy.interpolate import interp1d

import fpgpu as fp
from tests.truths import l1

LINE = (-inf, inf)


def test_moment_error_is_the_error_of_the_moments():
    drifting = fp.Problem(1, 0.5, (-3, 7), fp.Gaussian(0, 0.3))
    solution = fp.solve(drifting, [2], cells=729, tol=1e-7)
    true_error = abs(np.sqrt(solution.variance[0] / (0.09 + 0.5)) - 1)
    assert true_error > 1e-4
    assert solution.moment_error == approx(true_error, rel=0.3)


def test_flow_error_is_the_error_of_the_flows():
    mode = fp.Problem(0, 1, (0, 1), "sin(pi*x)", boundary="absorbing")
    solution = fp.solve(mode, [0.5], cells=81, tol=1e-8)
    rate = np.pi**2 / 2
    mean_outflow = -np.expm1(-rate / 2)  # The outflow is measured against this, which is larger.
    true_error = abs(solution.outflow[0, 0] - rate * np.exp(-rate / 2) / 2) / mean_outflow
    assert true_error > 1e-5
    assert solution.flow_error == approx(true_error, rel=0.3)


def test_tail_floor_is_where_the_tail_is_two_percent_off():
    solution = fp.solve(fp.Problem(0, 1, (-8, 8), fp.Gaussian(0, 0.4)), [0.5], cells=243)
    exact = stats.norm(0, np.sqrt(0.66)).pdf(solution.x)
    off = np.abs(solution.density[0] / exact - 1) > 0.02
    assert 0.1 < solution.tail_floor[0] / exact[off].max() < 10


def test_a_start_on_a_wall_that_cannot_be_reached_stays_inside():
    walls = ("absorbing", "reflecting")
    solution = fp.solve(fp.Problem("1 - x", "sqrt(x)", (0, 8), fp.Point(0), boundary=walls), [1])
    assert solution.mass[0] == approx(1, abs=1e-12)
    assert solution.mean[0] == approx(1 - np.exp(-1), rel=1e-2)


def test_the_domain_keeps_a_well_that_a_coarse_pilot_finds_too_shallow():
    wells = fp.Problem("-x*(x - 500)*(x - 1000)/250000", 1, LINE)
    assert fp.steady_state(wells).mean == approx(500, rel=5e-3)


def test_the_error_beside_a_singular_wall_is_counted_in_full():
    heap = fp.Problem("0.4 - x", "sqrt(x)", (0, 8))
    with pytest.warns(fp.AccuracyWarning, match="too coarse"):
        solution = fp.steady_state(heap, cells=243)
    assert 1 / 3 < solution.error_estimate / l1(solution, stats.gamma(0.8, scale=0.5)) < 3


@pytest.mark.parametrize("times", [None, [3]])
def test_a_thin_step_that_a_term_with_u_passes_over_warns(times):
    """The step in the potential is about 2, and both grids sample beside it."""
    drift = "-x + 0*u + 2000*exp(-((x - 0.3137)/3e-4)^2)"
    problem = fp.Problem(drift, 1, (-3, 3), fp.Gaussian(0, 0.5))
    with pytest.warns(fp.AccuracyWarning):
        fp.solve(problem, times, cells=243) if times else fp.steady_state(problem, cells=243)


def test_a_member_that_outgrows_the_domain_is_right_or_flagged(recwarn):
    """The soft spring lies between the members that the pilots follow."""
    w = np.linspace(0, 2, 401)
    problem = fp.Problem("-((w - 0.905)^2 + 1e-6)*x", 1, LINE, params={"w": 0})
    solution = fp.steady_state(problem, sweep={"w": w})
    wrong = np.abs(solution.variance * 2 * ((w - 0.905) ** 2 + 1e-6) - 1) > 0.02
    assert (solution.warnings[wrong] & 32).all()


def test_a_start_on_such_a_wall_stays_inside_the_plane_too():
    walls = (("absorbing", "reflecting"), "reflecting")
    problem = fp.Problem(
        ("1 - x", "-y"), ("sqrt(x)", 1), ((0, 8), (-4, 4)), fp.Point(0, 0), boundary=walls
    )
    solution = fp.solve(problem, [1], cells=(81, 27), dt=0.02, estimate_error=False)
    assert solution.mass[0] == approx(1, abs=1e-9)
    assert solution.mean[0, 0] == approx(1 - np.exp(-1), rel=0.05)


def renewal_density(sigma, t):
    """The time of a neuron's k-th spike is inverse Gaussian, and its rate is their sum."""
    k, variance = np.arange(1, 3 * t + 50), sigma**2 * t
    return np.sum(k / t * np.exp(-((k - t) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance))


def test_a_firing_rate_that_still_rings_is_not_damped_away():
    walls = ("reflecting", fp.Reinjecting(0))
    neuron = fp.Problem(1, 0.05, (-0.2, 1), fp.Point(0), boundary=walls)
    assert fp.solve(neuron, [20]).outflow[0, 1] == approx(renewal_density(0.05, 20), rel=1e-2)


RING = fp.Problem(1, 0.02, (0, 1), "1 + cos(2*pi*x)", boundary="periodic")
STRIP = RING.replace(
    drift=(1, 0), sigma=(0.02, 1), domain=((0, 1), (0, 1)), boundary=("periodic", "reflecting")
)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (RING, {"cells": 27}),
        (RING, {"cells": 27, "dt": 0.01}),
        (RING.replace(drift="1 + 0*mean(x)"), {"cells": 27}),
        (STRIP, {"cells": (27, 12), "flux": "chang-cooper"}),
    ],
)
def test_a_wave_that_both_levels_wipe_out_warns(problem, options):
    """Its true amplitude is still 0.67."""
    with pytest.warns(fp.AccuracyWarning):
        assert fp.solve(problem, [50], **options).error_estimate > 0.1


def test_a_wave_that_has_truly_gone_does_not():
    solution = fp.solve(RING.replace(sigma=0.3), [500], cells=81)
    assert solution.error_estimate < 1e-6 and solution.density == approx(1)


def test_the_steps_error_counts_in_the_flows_where_each_step_is_an_output():
    mode = fp.Problem(0, 1, (0, 1), "sin(pi*x)", boundary="absorbing")
    times = 0.015 * np.arange(1, 11)
    solution = fp.solve(mode, times, dt=0.015)
    true_error = np.abs(solution.absorbed[:, 0] * 2 / -np.expm1(-(np.pi**2) / 2 * times) - 1).max()
    assert 0.5 < solution.flow_error / true_error < 2


def test_terms_are_not_evaluated_after_the_run():
    measured = interp1d([0, 0.25, 0.5], [0, 1, 0.5])
    forced = fp.Problem(lambda x, t: measured(t) - x, 1, (-4, 4), fp.Point(0))
    mean = quad(lambda s: measured(s) * np.exp(s - 0.5), 0, 0.5, points=[0.25])[0]
    assert fp.solve(forced, [0.5]).mean[0] == approx(mean, abs=1e-3)


def test_a_tol_that_equals_the_default_counts_as_given():
    narrow = fp.Problem("-x", 0.1, (-5, 5), fp.Gaussian(2, 0.1))
    solutions = [fp.solve(narrow, [1], tol=tol, scheme="bdf2") for tol in (1e-4, 1.0001e-4)]
    assert solutions[0].refinement and solutions[0].steps == solutions[1].steps
