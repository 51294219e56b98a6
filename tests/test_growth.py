"""A loss of either sign, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp
from tests.truths import vasicek_bond

LINE = (-np.inf, np.inf)
at_both_accuracies = pytest.mark.parametrize("accuracy", [5e-3, 1e-6])
SELECTION = fp.Problem(0, 0.1, LINE, fp.Gaussian(0, 0.1), loss="-x")
STRING = fp.Problem(0, "sqrt(2)", (0, "pi"), source="sin(x)", boundary="absorbing")


@at_both_accuracies
def test_a_bond_under_a_gaussian_rate(accuracy, backend):
    rate = fp.Problem("0.3*(0.02 - x)", 0.02, LINE, fp.Point(0.01), loss="x")
    found = fp.solve(rate, [5], accuracy=accuracy, backend=backend)
    assert_allclose(found.mass, vasicek_bond(0.01, 5), accuracy)
    assert_allclose(found.mass + found.lost, 1, 1e-12)


@at_both_accuracies
@pytest.mark.parametrize(("loss", "mass"), [("-x", np.exp(1 / 3)), ("mean(x) - x", 1)])
def test_selection(loss, mass, accuracy):
    found = fp.solve(SELECTION.replace(loss=loss), [5], accuracy=accuracy)
    assert_allclose([found.mass, found.mean, found.variance], [[mass], [0.175], [0.06]], accuracy)
    assert_allclose(found.lost, 1 - mass, atol=accuracy)


@at_both_accuracies
def test_fishers_wave(accuracy):
    """Ablowitz and Zeppetella (1979) found this front."""
    front = "1/(1 + exp(x/sqrt(6)))^2"
    problem = fp.Problem(0, "sqrt(2)", (-50, 50), front, loss="u - 1", normalize=False)
    found = fp.solve(problem, [10], accuracy=accuracy)
    exact = (1 + np.exp((found.x - 50 / 6**0.5) / 6**0.5)) ** -2
    assert np.abs(found.density[0] - exact).sum() < accuracy * exact.sum()


@pytest.mark.parametrize("scheme", ["auto", "bdf2"])
@pytest.mark.parametrize(("loss", "growth"), [(-3, 120), ("-3 - sin(pi*t/20)", 120)])
def test_long_steps_do_not_damp_growth_away(loss, growth, scheme):
    problem = fp.Problem("-x", 1, (-5, 5), fp.Gaussian(0, 0.7), loss=loss)
    assert_allclose(fp.solve(problem, [40], scheme=scheme).mass, np.exp(growth), 5e-3)


def test_a_given_step_that_is_too_long_is_refused():
    with pytest.raises(fp.ProblemError, match="too long for a negative loss"):
        fp.solve(fp.Problem("-x", 1, (-5, 5), fp.Point(0), loss=-3), [4], dt=0.5)


def test_growth_that_rises_as_the_square():
    """Cameron and Martin (1944). Far cells would blow it up."""
    found = fp.solve(fp.Problem(0, 1, LINE, fp.Point(0), loss="-x^2/2"), [1])
    assert_allclose(found.mass, np.cos(1) ** -0.5, 5e-3)


def test_growth_in_the_plane():
    start = fp.Gaussian((0, 0), 0.5**0.5)
    problem = fp.Problem(("-x", "-y"), 1, ((-5, 5), (-5, 5)), start, loss="-x")
    assert_allclose(fp.solve(problem, [1]).mass, np.exp(0.5 / np.e), 1e-3)


@at_both_accuracies
def test_sinks_that_outweigh_growth(accuracy, backend):
    found = fp.steady_state(STRING.replace(loss=-0.5), accuracy=accuracy, backend=backend)
    assert_allclose([found.mass, found.lost], [4, -2], accuracy)


@pytest.mark.parametrize(
    "ask",
    [
        lambda problem: fp.steady_state(problem.replace(source=1)),
        fp.steady_state,
        fp.first_passage,
        lambda problem: fp.relaxation_rates(problem, 1),
        lambda problem: fp.backward(problem, running=1),
    ],
)
@pytest.mark.parametrize(
    "problem",
    [
        STRING.replace(loss=-1.01, source=None, initial=fp.Point(1)),
        fp.Problem("-x", 1, LINE, fp.Point(0), loss="0.4 - x"),
        fp.Problem((0, 0), 1, ((0, 3), (0, 3)), fp.Point(1, 1), loss=-1.2, boundary="absorbing"),
    ],
)
def test_growth_that_outruns_the_sinks_is_refused(problem, ask):
    with pytest.raises(fp.ProblemError, match="Growth outruns the sinks"):
        ask(problem)


def test_a_logistic_population_comes_to_rest():
    walls = ("absorbing", "reflecting")
    problem = fp.Problem(0, "sqrt(2)", (0, 40), fp.Gaussian(20, 2), loss="u - 1", boundary=walls)
    assert_allclose(fp.steady_state(problem, accuracy=1e-6).outflow[0], 3**-0.5, 1e-6)


def test_selection_at_rest_keeps_its_mass():
    problem = fp.Problem(0, 1, LINE, fp.Gaussian(1, 0.2), loss="(x^2 - mean(x^2))/2")
    found = fp.steady_state(problem, accuracy=1e-6)
    assert_allclose([found.mass, found.variance], 1, 1e-6)


def test_a_loss_that_only_takes_has_no_state_at_rest():
    with pytest.raises(fp.ProblemError, match="drain all mass"):
        fp.steady_state(fp.Problem(0, 1, (0, 1), fp.Uniform(0, 1), loss="u"))


def test_a_loss_is_an_exit():
    found = fp.first_passage(fp.Problem("-x", 1, LINE, fp.Point(0), loss=2))
    assert_allclose([found.mean_time, found.lost], [0.5, 1])
