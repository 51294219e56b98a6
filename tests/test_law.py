"""A solution as a probability law, against SciPy's."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fpgpu as fp

LINE = (-np.inf, np.inf)
OU = fp.Problem("-x", 1, (-6, 6), fp.Gaussian(1, 0.3))
X = np.linspace(-7, 7, 1401)
LEVELS = np.array([1e-4, 0.025, 0.3, 0.5, 0.9, 0.999])
FLOW = fp.Problem(("-x + y", "-y - x"), (1, 1), ((-4, 4), (-4, 4)), fp.Gaussian((1, 0), 0.5**0.5))


def ou_law(t, sigma=1):
    return stats.norm(np.exp(-t), np.sqrt(0.09 * np.exp(-2 * t) - sigma**2 * np.expm1(-2 * t) / 2))


@pytest.mark.parametrize("domain", [(-6, 6), LINE])
def test_a_normal_law_to_the_accuracy_that_was_asked_for(domain, tmp_path):
    problem = OU.replace(domain=domain)
    solution = fp.solve(problem, [0, 0.1, 1], accuracy=1e-8)
    solution.save(tmp_path / "a.nc")
    for each in (solution, fp.load(tmp_path / "a.nc")):
        for at, t in enumerate(each.t):
            assert_allclose(each.pdf(X)[at], ou_law(t).pdf(X), atol=1e-7)
            assert_allclose(each.cdf(X)[at], ou_law(t).cdf(X), atol=1e-7)
            assert_allclose(each.quantile(LEVELS)[at], ou_law(t).ppf(LEVELS), atol=2e-6)
    rest = fp.steady_state(problem, accuracy=1e-8)
    assert_allclose(rest.pdf(X), ou_law(99).pdf(X), atol=1e-7)
    assert_allclose(rest.cdf(X), ou_law(99).cdf(X), atol=1e-7)


@pytest.mark.parametrize("accuracy", [5e-3, 1e-5])
@pytest.mark.parametrize(
    ("problem", "law"),
    [
        (fp.Problem("2 - x", "sqrt(x)", (0, np.inf)), stats.gamma(4, scale=0.5)),
        (fp.Problem("-sign(x)", 1, (-12, 12)), stats.laplace(0, 0.5)),
        (fp.Problem(-1, 1, (0, 12)), stats.expon(0, 0.5)),
        (fp.Problem("-4*x/(7 + x^2)", 1, LINE), stats.t(7)),
        (fp.Problem("-sin(x)", 1, ("-pi", "pi"), boundary="periodic"), stats.vonmises(2)),
        (fp.Problem("1 - 2.5*x", "sqrt(x*(1 - x))", (0, 1)), stats.beta(2, 3)),
    ],
    ids=["gamma", "laplace", "exponential", "student", "von mises", "beta"],
)
def test_laws_at_rest(problem, law, accuracy):
    rest = fp.steady_state(problem, accuracy=accuracy)
    x = law.ppf(np.linspace(0.001, 0.999, 300))
    assert_allclose(rest.cdf(x), law.cdf(x), atol=accuracy)
    assert np.trapezoid(np.abs(rest.pdf(x) - law.pdf(x)), x) < accuracy
    assert_allclose(law.cdf(rest.quantile(LEVELS)), LEVELS, atol=accuracy)


def test_a_law_that_is_infinite_at_a_wall():
    rest = fp.steady_state(fp.Problem("0.25 - x", "sqrt(x)", (0, 12)))
    law = stats.gamma(0.5, scale=0.5)
    assert_allclose(law.cdf(rest.quantile(LEVELS)), LEVELS, atol=5e-3)
    x = np.geomspace(1e-4, 2, 50)
    assert_allclose(rest.pdf(x), law.pdf(x), rtol=2e-2)


def test_cells_that_are_wide_for_a_heavy_tail_warn():
    rest = fp.steady_state(fp.Problem("-2*x/(3 + x^2)", 1, LINE), accuracy=1e-7)
    with pytest.warns(fp.ResolutionWarning, match="more cells"):
        assert_allclose(rest.cdf(X), stats.t(3).cdf(X), atol=1e-5)


def test_a_jump_leaves_the_cdf_right():
    rest = fp.steady_state(fp.Problem(fp.Potential("x > 0.3", kT=1), 1, (-1, 1)), accuracy=1e-4)
    x = np.array([-0.5, 0.2, 0.4, 0.9])
    below = np.where(x < 0.3, x + 1, 1.3 + (x - 0.3) / np.e) / (1.3 + 0.7 / np.e)
    with pytest.warns(fp.ResolutionWarning, match="too wide for this cdf"):
        assert_allclose(rest.cdf(x), below, atol=1e-4)
    with pytest.warns(fp.ResolutionWarning, match="too wide for this pdf"):
        rest.pdf(0.3)


def test_the_cdf_is_that_of_the_mass_inside_and_the_pdf_is_not_scaled():
    start = "cos(pi*x/2)"
    solution = fp.solve(fp.Problem(0, 1, (-1, 1), start, boundary="absorbing"), [1], accuracy=1e-7)
    x = np.linspace(-1, 1, 41)
    mass = np.exp(-(np.pi**2) / 8)
    assert_allclose(solution.pdf(x)[0], mass * np.pi / 4 * np.cos(np.pi * x / 2), atol=1e-7)
    assert_allclose(solution.cdf(x)[0], (1 + np.sin(np.pi * x / 2)) / 2, atol=1e-7)


def test_shapes_and_edges():
    solution = fp.solve(OU, [0.5, 1, 2], sweep={"sigma": [0.8, 1]})
    assert solution.pdf(0.3).shape == solution.std.shape == (2, 3)
    assert solution.cdf(np.zeros((4, 5))).shape == (2, 3, 4, 5)
    assert solution.sample(7, seed=0).shape == (2, 3, 7)
    assert solution.pdf([]).shape == solution.sample(0).shape == (2, 3, 0)
    assert_allclose(solution.std[0, 1], ou_law(1, 0.8).std(), rtol=5e-3)
    assert_array_equal(solution.pdf([-np.inf, -9, 9, np.nan])[0, 0], [0, 0, 0, np.nan])
    assert_array_equal(solution.cdf([-np.inf, -9, 9, np.inf, np.nan])[0, 0], [0, 0, 1, 1, np.nan])
    assert_array_equal(solution.quantile([0, 1, np.nan])[0, 0], [-6, 6, np.nan])
    assert (np.diff(solution.cdf(X)) >= 0).all()
    assert solution.marginal("x") is solution
    assert_array_equal(fp.steady_state(OU.replace(domain=LINE)).quantile([0, 1]), LINE)


def test_a_ring_has_a_pdf_at_any_angle():
    rest = fp.steady_state(fp.Problem("-sin(x)", 1, (0, "2*pi"), boundary="periodic"))
    assert_allclose(rest.pdf(X), stats.vonmises(2).pdf(X), atol=1e-3)


def test_draws_follow_the_law_and_their_seed():
    solution = fp.solve(OU, [0.2, 1])
    draws = solution.sample(20_000, seed=1)
    assert_array_equal(draws, solution.sample(20_000, seed=1))
    assert (
        min(stats.kstest(x, ou_law(t).cdf).pvalue for x, t in zip(draws, [0.2, 1], strict=True))
        > 0.01
    )


def test_a_failed_member_gives_nan(tmp_path):
    problem = OU.replace(sigma="sqrt(s)", params={"s": 1})
    fp.run_batch(problem, tmp_path / "a.nc", times=[1], sweep={"s": [-1, 1]})
    solution = fp.load(tmp_path / "a.nc")
    for values in (solution.pdf(0), solution.cdf(0), solution.quantile(0.5), solution.sample(1)):
        assert np.isnan(values).ravel().tolist() == [True, False]


@pytest.fixture(scope="module")
def plane():
    return fp.solve(FLOW, [0.5], accuracy=1e-3, cells=81, backend="numba")


def test_the_plane(plane):
    mean = np.exp(-0.5) * np.array([np.cos(0.5), -np.sin(0.5)])
    law = stats.multivariate_normal(mean, 0.5)
    x, y = np.linspace(-2, 2, 9)[:, None], np.linspace(-1, 5, 7)
    exact = law.pdf(np.stack(np.broadcast_arrays(x, y), -1))
    assert_allclose(plane.pdf(x, y)[0], exact, atol=1e-3 * exact.max())
    draws = plane.sample(20_000, seed=0)
    assert draws.shape == (1, 20_000, 2)
    assert_allclose(draws[0].mean(axis=0), mean, atol=0.015)
    assert_allclose(np.cov(draws[0].T), law.cov, atol=0.015)
    for index, name in enumerate("xy"):
        line = plane.marginal(name)
        assert line.y is None and line.density.shape == (1, 81) and line.current.shape == (1, 82)
        assert_array_equal(line.mean, plane.mean[:, index])
        assert_allclose(line.cdf(y)[0], stats.norm(mean[index], 0.5**0.5).cdf(y), atol=1e-3)


def test_a_marginal_is_a_whole_result(plane, tmp_path):
    line = plane.marginal("y")
    for ending in ("nc", "csv"):
        line.save(tmp_path / f"a.{ending}")
        assert_array_equal(fp.load(tmp_path / f"a.{ending}").variance, line.variance)
    assert_allclose(line.expectation("x"), line.mean, atol=1e-3)
    assert "mean" in repr(line) and line.plot().axes


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda line, plane: line.quantile(95), "from 0 to 1"),
        (lambda line, plane: line.pdf("a"), "real numbers"),
        (lambda line, plane: line.pdf(0, 0), r"pdf\(x\)"),
        (lambda line, plane: line.sample(-1), "whole number"),
        (lambda line, plane: line.sample(1, seed="a"), "seed"),
        (lambda line, plane: line.marginal("y"), "Choose from: x"),
        (lambda line, plane: plane.pdf(0), r"pdf\(x, y\)"),
        (lambda line, plane: plane.pdf([0, 1], [0, 1, 2]), "For a grid"),
        (lambda line, plane: plane.cdf(0), "marginal"),
        (lambda line, plane: fp.solve(OU, [1], keep="moments").pdf(0), "keep="),
    ],
)
def test_bad_questions(plane, ask, words):
    with pytest.raises(fp.ProblemError, match=words):
        ask(fp.steady_state(OU), plane)


def test_a_tidy_table():
    solution = fp.solve(OU, [0.5, 1], sweep={"sigma": [0.8, 1, 1.2]})
    frame = solution.to_dataframe()
    assert frame[["sigma", "t"]].values[3].tolist() == [1, 1]
    assert_array_equal(frame["std"], solution.std.ravel())
    walk = fp.Problem(1, 1, (-1, 1), fp.Point(0), boundary="absorbing")
    assert fp.first_passage(walk).to_dataframe()["probability_right"][0] == pytest.approx(
        0.8808, 1e-3
    )


def test_a_repr_is_short_and_holds_the_numbers():
    walk = fp.Problem(1, 1, (-1, 1), fp.Point(0), boundary="absorbing")
    assert all(each in repr(fp.first_passage(walk)) for each in ("0.1192", "0.8807", "0.761"))
    text = repr(fp.solve(OU, np.linspace(0, 1, 50), sweep={"sigma": np.linspace(0.5, 1, 30)}))
    assert "sigma: 30, t: 50, x: 243" in text and text.count("\n") < 6


def test_a_solution_of_a_lambda_can_be_pickled():
    solution = fp.solve(OU.replace(drift=lambda x: -x, initial=lambda x: np.exp(-x * x)), [1])
    assert_array_equal(pickle.loads(pickle.dumps(solution)).current, solution.current)
