"""The objects that people already hold, as terms, starts and sweeps."""

import math
import traceback

import numba
import numpy as np
import pandas as pd
import pytest
import sympy
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fpgpu as fp
from fpgpu.model.coefficient import coefficient

LINE = (-np.inf, np.inf)
OU = fp.Problem("-x", 1, (-6, 6), fp.Gaussian(1, 0.3))
x, y, t, k = sympy.symbols("x y t k")
GRID = np.linspace(-6, 6, 25)
RATE = fp.Problem("a - x", "sqrt(x)", (0, 8), params={"a": 0.25})


def ou_mean(problem=OU, **changes):
    return fp.solve(problem.replace(**changes), [1]).mean[0]


@pytest.mark.parametrize(
    "expression",
    [
        -k * x + sympy.E**-x / 3,
        sympy.Piecewise((x, (x < 0) & (x > -1)), (sympy.pi, sympy.Eq(x, 0.5) | (x > 2)), (0, True)),
        sympy.Max(x, 0, k - 3) - sympy.Min(x, 1) + abs(x) ** sympy.Rational(1, 3),
        sympy.Heaviside(x) * sympy.sech(x) + sympy.ceiling(x) + sympy.Mod(x, 2) + sympy.erf(x),
        -sympy.Derivative(x**4 / 4 - 0.1234567890123456 * x, x),
    ],
)
def test_sympy_expressions(expression):
    points = np.array([-2.5, -0.5, 0.5, 1.25, 3])
    found = coefficient("f", expression, ["x", "k"])({"x": points, "k": 2.0}, 1)
    assert_allclose(found, [float(expression.doit().subs({x: p, k: 2})) for p in points], 1e-14)


def test_sympy_everywhere():
    problem = fp.Problem(
        fp.Potential(k * x**2 / 2),
        sympy.sqrt(2),
        (-sympy.oo, 3 * sympy.pi),
        fp.Gaussian(k / 2, sympy.Rational(1, 2)),
        params={k: sympy.Integer(2)},
        boundary=("reflecting", fp.Reactive(k)),
    )
    solution = fp.solve(problem, [1], sweep={k: [1, 2], "sigma": [1]})
    assert_allclose(solution.expectation(x).ravel(), [0.5 / np.e, np.exp(-2)], atol=3e-3)
    flow = fp.Problem(sympy.Matrix([y - x, -x - y]), 1, ((-4, 4), (-4, 4)))
    assert_allclose(fp.steady_state(flow).variance, 0.5, 1e-2)
    with pytest.raises(fp.ProblemError, match="besselj"):
        OU.replace(drift=sympy.besselj(0, x))


def branching(z):
    return -z if z > 0 else -1.0 * z


@pytest.mark.parametrize(
    "drift",
    [
        lambda y: -y,
        lambda *values: -values[0],
        branching,
        np.vectorize(branching),
        np.vectorize(lambda x, t: -x if t >= 0 else 0),
        lambda x: -math.copysign(x, x),
        np.poly1d([-1, 0]),
        np.polynomial.Polynomial([0, -1]),
        sympy.Lambda(y, -y),
        pd.Series(-GRID, GRID),
        xarray.DataArray(-GRID, {"position": GRID}),
    ],
)
def test_drifts(drift):
    assert ou_mean(drift=drift) == pytest.approx(1 / np.e, abs=1e-3)


def test_numbas_vectorised_functions():
    for drift in (numba.vectorize(branching), numba.vectorize(lambda t, x: -x + 0 * t)):
        assert ou_mean(drift=drift) == pytest.approx(1 / np.e, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"drift": lambda time: time}, "argument of drift"),
        ({"drift": pd.Series([1.0, 2, 3])}, "not indexed by position"),
        ({"drift": xarray.DataArray([1.0, 2])}, "no coordinate"),
        ({"initial": xarray.DataArray(np.ones((2, 3)), dims=("t", "x"))}, "isel"),
        ({"initial": stats.poisson(2)}, "discrete"),
        ({"initial": stats.gamma}, "each of its parameters"),
        ({"initial": stats.gamma([1, 2])}, "each of its parameters"),
        ({"initial": stats.uniform(7, 1)}, "no mass in the domain"),
        ({"initial": fp.Samples([0, 7])}, "outside the domain"),
    ],
)
def test_what_cannot_be_read_says_why(changes, words):
    with pytest.raises(fp.ProblemError, match=words):
        OU.replace(**changes)


DRAWS = np.random.default_rng(0).normal(1, 0.2, 500)


@pytest.mark.parametrize("domain", [(-6, 9), LINE, (-6, "9 + t")])
@pytest.mark.parametrize(
    ("start", "mean", "variance"),
    [
        (stats.norm(1, 0.3), 1, 0.09),
        (stats.gamma(0.5, scale=0.4), 0.2, 0.08),
        (stats.uniform(0.5, 1e-3), 0.5005, 0),
        (stats.Normal(mu=1, sigma=0.3), 1, 0.09),
        (fp.Samples(DRAWS), DRAWS.mean(), DRAWS.var()),
        ([fp.Gaussian(-1, 0.2), fp.Point(2), stats.expon(0, 0.5)], 0.5, 1.5 + 0.29 / 3),
    ],
    ids=["normal", "gamma", "narrow", "new", "draws", "mixture"],
)
def test_starts(start, mean, variance, domain):
    solution = fp.solve(
        OU.replace(initial=start, domain=domain), [0.5], accuracy=1e-4, keep="moments"
    )
    assert solution.mean[0] == pytest.approx(mean * np.exp(-0.5), abs=1e-4)
    assert solution.variance[0] == pytest.approx((variance - 0.5) / np.e + 0.5, rel=2e-4)


def test_starts_that_are_functions_or_tables():
    kde = stats.gaussian_kde(DRAWS)
    assert ou_mean(initial=kde) == pytest.approx(DRAWS.mean() / np.e, abs=2e-3)
    near = np.linspace(-1, 3, 81)
    series = pd.Series(stats.norm(1, 0.3).pdf(near), near)
    assert ou_mean(initial=series, domain=LINE) == pytest.approx(1 / np.e, abs=2e-3)
    rest = fp.steady_state(RATE)
    after = fp.solve(RATE.replace(initial=rest.to_xarray().density, a=1), [1])
    assert after.mean[0] == pytest.approx(0.7241, abs=5e-3)


def test_starts_in_the_plane():
    flow = fp.Problem(("-x", "-y"), 1, ((-4, 4), (-4, 4)))
    covariance = [[0.3, 0.2], [0.2, 0.3]]
    first = fp.solve(flow.replace(initial=stats.multivariate_normal([1, 0], covariance)), [0.2])
    assert first.covariance[0, 0, 1] == pytest.approx(0.2 * np.exp(-0.4), rel=1e-2)
    second = fp.solve(flow.replace(initial=first, domain=((-5, 5), (-5, 5))), [0.3])
    assert second.covariance[0, 0, 1] == pytest.approx(0.2 / np.e, rel=1e-2)
    mixture = [fp.Gaussian((1, 1), 0.4), fp.Gaussian((-1, -1), 0.4)]
    assert fp.solve(flow.replace(initial=mixture), [0]).covariance[0, 0, 1] == pytest.approx(
        1, 1e-3
    )


def test_a_result_is_the_next_start_on_its_own_cells(tmp_path):
    rest = fp.steady_state(RATE)
    rest.save(tmp_path / "rest.nc")
    for start in (rest, fp.load(tmp_path / "rest.nc")):
        after = fp.solve(RATE.replace(initial=start, a=1), [0, 1])
        assert_allclose(after.mean, [0.25, 0.7241], atol=2e-3)
        assert_array_equal(after.edges, rest.edges)
    unbounded = RATE.replace(domain=(0, np.inf))
    after = fp.solve(unbounded.replace(initial=fp.steady_state(unbounded), a=1), [0, 1])
    assert_allclose(after.mean, [0.25, 0.7241], atol=2e-3)


@pytest.mark.parametrize(
    ("problem", "accuracy"),
    [
        (fp.Problem("0.1 - 0.2*x", "sqrt(x*(1 - x))", (0, 1), fp.Point(0.2)), 5e-3),
        (fp.Problem(1, 1, (-1, 1), fp.Point(0), boundary="absorbing"), 1e-6),
        (
            fp.Problem("2 + sin(x)", 0.5, (0, "2*pi"), fp.Gaussian(1, 0.3), boundary="periodic"),
            1e-5,
        ),
        (fp.Problem(3, 1, LINE, fp.Point(100)), 1e-5),
    ],
)
def test_two_halves_make_the_whole_run(problem, accuracy):
    half = fp.solve(problem, [0.2, 0.5], accuracy=accuracy)
    second = fp.solve(problem.replace(initial=half), [0.5], accuracy=accuracy)
    whole = fp.solve(problem, [1], accuracy=accuracy)
    for name in ("mass", "mean", "variance"):
        assert_allclose(getattr(second, name), getattr(whole, name), 3 * accuracy, err_msg=name)


def test_each_member_goes_on_from_its_own_result():
    sweep = {"sigma": [0.5, 1, 1.5]}
    half = OU.replace(initial=fp.solve(OU, [0.5], sweep=sweep))
    whole = fp.solve(OU, [1], sweep=sweep).variance
    assert_allclose(
        fp.solve(half, [0.5], sweep={"sigma": [1.5, 0.5]}).variance, whole[[2, 0]], 5e-3
    )
    assert_allclose(fp.solve(half, [0.5]).variance, whole[1], 5e-3)
    with pytest.raises(fp.ProblemError, match="no solved member with these values"):
        fp.solve(half.replace(sigma=0.7), [0.5])


def test_a_result_that_the_next_domain_cuts_is_refused():
    with pytest.raises(fp.ProblemError, match="lies outside the domain"):
        OU.replace(initial=fp.steady_state(OU), domain=(0, 6))


def test_a_bare_array_warns_where_cells_may_have_been_graded():
    rest = fp.steady_state(RATE)
    problem = RATE.replace(initial=rest.density, a=1)
    with pytest.warns(fp.AccuracyWarning, match="initial=solution"):
        fp.solve(problem, [1], accuracy=5e-3)
    assert fp.solve(problem, [1], edges=rest.edges).mean[0] == pytest.approx(0.7241, abs=5e-3)
    fp.solve(OU.replace(initial=fp.steady_state(OU).density), [1])


def test_draws_that_are_given_as_a_density_warn():
    with pytest.warns(fp.AccuracyWarning, match="fp.Samples"):
        fp.solve(OU.replace(initial=DRAWS), [1])


def test_a_constant_start_warns(command, tmp_path):
    walk = fp.Problem(0, 1, (0, 2), 0.3, boundary="absorbing", params={"x0": 0.3})
    for start in (0.3, "x0"):
        with pytest.warns(fp.AccuracyWarning, match="Point"):
            fp.first_passage(walk.replace(initial=start))
    with pytest.warns(fp.AccuracyWarning, match="Point"):
        fp.log_likelihood(walk, fp.ExitTimes([0.5], [0]))
    for changes in ({"initial": 1}, {"initial": 0.5}, {"normalize": False}):
        fp.first_passage(walk.replace(**changes))
    fp.steady_state(walk.replace(boundary="reflecting"))
    (tmp_path / "a.toml").write_text("[problem]\ndrift=0\nsigma=1\ndomain=[0,1]\ninitial=0.3")
    assert "point = " in command("run a.toml --set times=[1] --no-plot")


def test_a_mixture_in_a_run_file(command, tmp_path):
    start = "initial = [{ point = -1 }, { gaussian = { mean = 2, std = 0.3 } }]"
    (tmp_path / "a.toml").write_text(f"[problem]\ndrift=0\nsigma=1\ndomain=[-9,9]\n{start}")
    command("run a.toml --set times=[1] --no-plot")
    assert fp.load(tmp_path / "a.nc").mean[0] == pytest.approx(0.5, abs=1e-3)


def test_data_frames_series_and_data_sets():
    problem = OU.replace(drift="-k*x", params=pd.Series({"k": 1.0}))
    frame = pd.DataFrame({"k": [1, 2], "sigma": [1, 0.5], "note": ["a", "b"]}, ["slow", "quick"])
    for sweep in (frame, fp.Members(frame)):
        solution = fp.solve(problem, [1], sweep=sweep)
        assert_allclose(solution.mean[:, 0], np.exp([-1, -2]), atol=2e-3)
        assert solution.to_dataframe()["index"].tolist() == ["slow", "quick"]
    assert fp.solve(problem, [1], sweep=frame.set_index("k")).sweep["k"].tolist() == [1, 2]
    coords = xarray.Dataset(coords={"k": [1, 2, 3], "sigma": [1, 2]})
    assert fp.solve(problem.replace(domain=(-9, 9)), [1], sweep=coords).mean.shape == (3, 2, 1)


def failing(x, t):
    return undefined * x  # noqa: F821


@pytest.mark.parametrize(("drift", "most_frames"), [("-k*x", 2), (failing, 3)])
def test_a_mistake_gives_a_short_traceback(drift, most_frames):
    with pytest.raises(fp.ProblemError) as caught:
        fp.solve(fp.Problem(drift, 1, (-3, 3), fp.Point(0)), [1])
    text = "".join(traceback.format_exception(caught.value))
    assert text.count('  File "') <= most_frames
    assert "np.where" not in text and ("in failing" in text) == callable(drift)


def test_a_warning_names_the_users_own_line():
    with pytest.warns(fp.AccuracyWarning) as caught:
        fp.solve(OU, [1], cells=12)
    assert caught[0].filename == __file__
