"""The window of an infinite domain has a measured error, and holds what the question needs."""

import numpy as np
import pytest
from numpy import inf
from pytest import approx
from scipy import linalg, stats

import fpgpu as fp

LINE = (-inf, inf)
HALF = (0, inf)
LEFT = ("absorbing", "reflecting")
ROOT_TWO = np.sqrt(2)


def sinc_rates(drift, slope, diffusion, lo, hi, count):
    """From the Schrödinger form, on a sinc basis."""
    x = np.linspace(lo, hi, 500)
    k = np.arange(1, len(x))
    kinetic = linalg.toeplitz(np.r_[np.pi**2 / 3, 2 * (-1.0) ** k / k**2]) / (x[1] - x[0]) ** 2
    potential = drift(x) ** 2 / (4 * diffusion) + slope(x) / 2
    return linalg.eigvalsh(diffusion * kinetic + np.diag(potential))[1 : count + 1]


@pytest.mark.parametrize("tilt", [0.3, -0.3])
def test_a_well_that_is_empty_at_rest_has_the_slowest_rate(tilt):
    truth = sinc_rates(lambda x: x - x**3 + tilt, lambda x: 1 - 3 * x**2, 0.0072, -2, 2, 1)
    assert fp.relaxation_rates(fp.Problem(f"x - x^3 + {tilt}", 0.12, LINE), 1) == approx(
        truth, rel=5e-3
    )


def test_a_far_refuge_has_the_slowest_rate():
    problem = fp.Problem(0, ROOT_TWO, LINE, loss="min(x^2 + 0.2, (x - 70)^2)")
    assert fp.relaxation_rates(problem, 2) == approx([1, 1.2], rel=5e-3)


def test_a_mode_near_the_continuum_widens_the_window():
    rates = fp.relaxation_rates(fp.Problem("-5*tanh(x)", ROOT_TWO, LINE), 2, accuracy=1e-8)
    assert rates == approx([4, 6], rel=1e-8)
    assert fp.relaxation_rates(fp.Problem("-sign(x)", 1, LINE), 1) == approx(0.5, rel=5e-3)


def test_a_member_that_no_pilot_followed_gets_its_own_window():
    w = np.linspace(0, 2, 401)
    drifts = abs(w - 0.905) + 1e-4
    walk = fp.Problem(
        "-(abs(w - 0.905) + 1e-4)", 1, HALF, fp.Point(1), params={"w": 0}, boundary=LEFT
    )
    assert fp.first_passage(walk, sweep={"w": w}).mean_time == approx(1 / drifts, rel=5e-3)
    spring = fp.Problem("-((w - 0.905)^2 + 1e-6)*x", 1, LINE, params={"w": 0})
    variance = fp.steady_state(spring, sweep={"w": w}, keep="moments").variance
    assert variance == approx(0.5 / ((w - 0.905) ** 2 + 1e-6), rel=1e-2)


def test_members_of_unlike_widths_get_their_own_windows():
    k = np.logspace(-4, 4, 5)
    rates = fp.relaxation_rates(fp.Problem("-k*x", 1, LINE, params={"k": 1}), 2, sweep={"k": k})
    assert rates == approx(k[:, None] * [1, 2], rel=5e-3)


@pytest.mark.parametrize("plane", [False, True])
def test_edges_that_cut_the_density_off(plane):
    edges = np.linspace(-1, 1, 82)
    problem = fp.Problem("-x", 1, LINE)
    if plane:
        problem = fp.Problem(("-x", 0), 1, (LINE, (0, 1)))
        edges = (edges, np.linspace(0, 1, 28))
    with pytest.warns(fp.AccuracyWarning, match="window .* is too small for"):
        cut = fp.steady_state(problem, edges=edges)
    assert cut.errors["variance"] > 0.2
    whole = fp.steady_state(problem, edges=edges, accuracy=5e-3, keep="moments")
    assert np.ravel(whole.variance)[0] == approx(0.5, rel=1e-2)


@pytest.mark.parametrize("far", [100, 3000])
def test_a_far_well_in_the_plane(far):
    x = f"(x*{100 / far})"
    drift = (f"-{x}*({x} - 40)*({x} - 100)/4000*{far / 100}", "-y")
    problem = fp.Problem(drift, (3 * far / 100, 3), (LINE, LINE))
    assert fp.steady_state(problem, keep="moments").mean[0] == approx(0.99919 * far, rel=2e-3)


@pytest.mark.parametrize("freedom", [2.1, 2.3, 2.007])
def test_a_variance_that_is_barely_finite(freedom):
    student = fp.Problem(f"-{freedom + 1}*x/({freedom} + x^2)", ROOT_TWO, LINE)
    assert fp.steady_state(student).variance == approx(freedom / (freedom - 2), rel=1e-2)


def test_a_mean_that_is_barely_finite():
    pareto = fp.steady_state(fp.Problem("0.1*(1 - x)", "sqrt(2)*x", HALF))
    assert [pareto.mean, pareto.variance] == approx([1, inf], rel=5e-3)
    assert fp.steady_state(fp.Problem("-3*x/(2 + x^2)", ROOT_TWO, LINE)).variance == inf


def test_expectations_beyond_the_window():
    gravity = fp.steady_state(fp.Problem(-1, ROOT_TWO, HALF))
    assert gravity.expectation("exp(0.95*x)") == approx(20, rel=5e-3)
    assert gravity.expectation("exp(1.05*x)") == inf
    normal = fp.steady_state(fp.Problem("-x", ROOT_TWO, LINE))
    assert normal.expectation("exp(-12*x)") == approx(np.exp(72), rel=1e-2)
    with pytest.warns(fp.AccuracyWarning, match="beyond the window"):
        normal.expectation("x > 11")
    wider = fp.steady_state(
        fp.Problem("-x", ROOT_TWO, LINE), edges=np.linspace(-9, 16, 730), accuracy=5e-3
    )
    assert wider.expectation("x > 11") == approx(stats.norm.sf(11), rel=2e-2, abs=0)
    student = fp.steady_state(fp.Problem("-4.5*x/(3.5 + x^2)", ROOT_TWO, LINE))
    assert student.expectation("x^4") == inf


def test_an_expectation_that_is_barely_finite_needs_a_fine_accuracy():
    student = fp.Problem("-5.1*x/(4.1 + x^2)", ROOT_TWO, LINE)
    with pytest.warns(fp.AccuracyWarning, match="smaller accuracy"):
        fp.steady_state(student).expectation("x^4")
    found = fp.steady_state(student, accuracy=1e-5).expectation("x^4")
    assert found == approx(3 * 4.1**2 / 0.21, rel=1e-2)


def test_the_odds_of_ruin():
    premiums = np.array([-0.5, 0, 0.5])
    problem = fp.Problem("c", 1, HALF, fp.Point(2), params={"c": 0}, boundary=LEFT)
    ruin = fp.first_passage(problem, sweep={"c": premiums})
    assert ruin.probability == approx(np.array([[1, 0], [1, 0], [np.exp(-2), 0]]), rel=5e-3)
    assert ruin.mean_time == approx([4, inf, inf], rel=5e-3)
    sphere = fp.Problem("1/x", 1, (-inf, -1), fp.Point(-4), boundary="absorbing")
    assert fp.first_passage(sphere).probability == approx([0, 1 / 4], rel=5e-3)


def test_bad_input_is_not_blamed_on_infinity():
    with pytest.raises(fp.ProblemError, match="is negative") as caught:
        jumps = fp.Jumps("x", to=0.03)
        fp.solve(fp.Problem("0.03 - x", 0.02, LINE, fp.Point(0.03), jumps=jumps), [10])
    assert "escapes" not in str(caught.value)
