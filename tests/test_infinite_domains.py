"""An end of the domain may be infinite."""

import numpy as np
import pytest
from numpy import inf
from pytest import approx
from scipy import stats

import fpgpu as fp
from tests.truths import l1, mean_exit_time

LINE, HALF = (-inf, inf), (0, inf)


@pytest.mark.parametrize(
    ("problem", "law"),
    [
        (fp.Problem("-x", 1, LINE), stats.norm(0, 0.5**0.5)),
        (fp.Problem("1000 - x", 0.01, LINE), stats.norm(1000, 0.01 * 0.5**0.5)),
        (fp.Problem("-1e3*x", 1e-9 * 2000**0.5, LINE), stats.norm(0, 1e-9)),
        (fp.Problem("x*(1 - x/1e9)", "0.5*x", HALF), stats.gamma(7, scale=1.25e8)),
        (fp.Problem(-1, 1, HALF), stats.expon(scale=0.5)),
        (fp.Problem("1 - exp(x)", "sqrt(2)", LINE), stats.loggamma(1)),
        (fp.Problem("-sign(x)", 1, ("-inf", "inf")), stats.laplace(scale=0.5)),
        (fp.Problem("0.25 - x", "sqrt(x)", HALF), stats.gamma(0.5, scale=0.5)),
        (fp.Problem("-2*x/(1 + x^2)", 1, LINE), stats.t(3, scale=3**-0.5)),
        (fp.Problem("-x/(1 + x^2)", 1, LINE), stats.cauchy()),
        (fp.Problem("0.5*(1 - x)", "sqrt(2)*x", HALF), stats.invgamma(1.5, scale=0.5)),
    ],
    ids=lambda each: each.drift if isinstance(each, fp.Problem) else "",
)
def test_steady_states(problem, law):
    found = fp.steady_state(problem)
    assert found.density.shape == (243,) and l1(found, law) < 5e-3
    if np.isfinite(law.var()):
        assert found.variance == approx(law.var(), rel=1e-2)
    else:
        assert not np.isfinite(found.variance)
    if np.isfinite(law.mean()):
        assert found.mean == approx(law.mean(), abs=5e-3 * np.diff(law.interval(0.68))[0])


@pytest.mark.parametrize(
    "problem",
    [
        fp.Problem("-0.25*x/(1 + x^2)", 1, LINE),
        fp.Problem(0.1, 1, HALF),
        fp.Problem(0, 1, LINE),
        fp.Problem("x^2 - 25", 1, LINE),  # It escapes over a high barrier.
    ],
)
def test_a_steady_state_that_does_not_exist_is_refused(problem):
    with pytest.raises(fp.ProblemError, match="no steady state"):
        fp.steady_state(problem)


def test_a_far_well_is_not_left_out():
    found = fp.steady_state(fp.Problem("-(x - 15*sign(x - 20) - 20)", 1, LINE))
    assert found.mean == approx(20, abs=0.1)


def test_transients():
    assert fp.solve(fp.Problem(0, 1, LINE, fp.Point(0)), [0, 10]).variance == approx(
        [0, 10], abs=0.02
    )
    stock = fp.solve(fp.Problem("0.05*x", "0.4*x", HALF, fp.Point(100)), [5])
    assert stock.mean == approx(100 * np.exp(0.25), rel=5e-3)
    swung = fp.solve(fp.Problem("20*cos(t)", 3, LINE, "exp(-(x - 50)^2/2)"), [np.pi])
    assert l1(swung, stats.norm(50, np.sqrt(1 + 9 * np.pi))) < 5e-3


def test_one_window_holds_a_sweep_and_is_stored(backend, tmp_path):
    k, problem = np.array([1, 0.5, -0.2]), fp.Problem("-k*x", 1, LINE, fp.Point(0), params={"k": 1})
    fp.run_batch(problem, tmp_path / "a.nc", times=[2], sweep={"k": k}, backend=backend, tol=1e-3)
    found = fp.load(tmp_path / "a.nc")
    assert found.variance[:, 0] == approx(-np.expm1(-4 * k) / (2 * k), rel=1e-2)
    assert found.expectation("x > 0")[:, 0] == approx(0.5, abs=1e-3)


def test_exits_and_rates():
    spring = fp.Problem("-x", 1, (-inf, 1), fp.Point(0), boundary="absorbing")
    found = fp.first_passage(spring)
    assert found.probability == approx([0, 1])
    assert found.mean_time == approx(mean_exit_time(lambda x: x * x, 0.5, -8, 0, 1), rel=5e-3)
    assert fp.relaxation_rates(fp.Problem("-x", 1, LINE), 6) == approx(np.arange(1, 7), rel=5e-3)
    half = fp.Problem("-x", 0.3, HALF, boundary="absorbing")
    assert fp.relaxation_rates(half, 2) == approx([1, 3], rel=5e-3)
    walk = fp.first_passage(fp.Problem(0, 1, HALF, fp.Point(1), boundary="absorbing"))
    assert [*walk.probability, walk.mean_time] == approx([1, 0, inf])


def test_the_plane():
    found = fp.steady_state(fp.Problem(("y - x", "-y - x"), 1, (LINE, LINE)))
    assert found.covariance == approx(np.eye(2) / 2, abs=3e-3)


def test_what_cannot_be_infinite():
    with pytest.raises(fp.ProblemError, match="periodic"):
        fp.Problem(0, 1, HALF, boundary="periodic")
    with pytest.raises(fp.ProblemError, match="does not cover"):
        fp.Problem(fp.Table([0, 1], [0, -1]), 1, HALF)
