"""The models that people fit, beside their exact likelihoods."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import fpgpu as fp
from tests import simulations as exact
from tests.simulations import DECISION, KINDS, SPRING, WHOLE
from tests.test_fitting import assert_matches

WALK = fp.Problem("v", 1, (-1, 1), fp.Point(0), boundary="absorbing", params={"v": 1})
FREE_WALK = fp.Problem("v", 1, WHOLE, params={"v": 0})


def with_varying_drift(t, wall, m, s):
    """The exit density between ±1, averaged over a normal drift in closed form."""
    t = np.maximum(t, 1e-9)
    side, grown = 2 * wall - 1, 1 + s**2 * t
    tilt = (s**2 + 2 * side * m - m**2 * t) / (2 * grown)
    return exact.exit_density(t, wall, 0, 1) * np.exp(tilt) / np.sqrt(grown)


def test_a_drift_and_a_delay_that_vary():
    truth = {"m": 1, "s": 1, "t0": 0.4, "w": 0.15}
    problem = WALK.replace(params=truth, varying={"v": fp.Gaussian("m", "s")})
    data = fp.ExitTimes.draw(problem, 1000, delay=fp.Uniform("t0 - w", "t0 + w"), seed=1)
    nodes, weights = np.polynomial.legendre.leggauss(24)

    def law(m, s, t0, w):
        late = data.times - t0 - w * nodes[:, None]
        return np.log(weights / 2 @ with_varying_drift(late, data.wall, m, s)).sum()

    free = {"m": (-3, 3), "s": (0, 3), "t0": (0.1, 0.8), "w": (0, 0.3)}
    assert_matches(fp.fit(problem, data, free), law, truth)


def test_a_start_that_varies_is_a_wider_start():
    data = fp.ExitTimes.draw(WALK, 200, seed=0)
    spread = WALK.replace(initial=fp.Point("z"), varying={"z": fp.Uniform(-0.3, 0.4)})
    expected = fp.log_likelihood(WALK.replace(initial=fp.Uniform(-0.3, 0.4)), data)
    assert fp.log_likelihood(spread, data) == pytest.approx(expected, abs=0.05)


def test_a_delay_that_depends_on_a_condition():
    truth = {"v": 1, "t0": 0.3, "d": 0.2}
    c = np.resize([0, 0.5, 1], 600)
    data = fp.ExitTimes.draw(WALK.replace(params=truth), 600, {"c": c}, "t0 + d*c", seed=0)

    def law(v, t0, d):
        return np.log(exact.exit_density(data.times - t0 - d * c, data.wall, v, 1)).sum()

    assert_matches(fp.fit(WALK, data, {"v": (-3, 3), "t0": (0, 1), "d": (-0.5, 0.5)}), law, truth)


def test_a_value_for_each_level():
    labels = np.resize(["low", "high", "mid"], 600)
    drifts = np.resize([0.3, 2, 1], 600)
    drawn = fp.ExitTimes.draw(WALK, 600, {"v": drifts}, 0.3, seed=0)
    data = fp.ExitTimes(drawn.times, drawn.wall, delay="t0")

    def law(t0, **v):
        own = np.resize(list(v.values()), 600)
        return np.log(exact.exit_density(data.times - t0, data.wall, own, 1)).sum()

    found = fp.fit(WALK, data, {"v": (-5, 5), "t0": (0, 1)}, by={"v": labels})
    assert_matches(found, law, {"v[low]": 0.3, "v[high]": 2, "v[mid]": 1, "t0": 0.3})
    assert list(found.params) == ["v[low]", "v[high]", "v[mid]", "t0"]
    assert [each.get_title().split(":")[0] for each in found.plot().axes] == ["low", "high", "mid"]
    chances = found.draw(0).wall.reshape(-1, 3).mean(axis=0)
    assert chances == pytest.approx(special.expit(2 * np.array([0.3, 2, 1])), abs=0.1)


def test_many_levels_have_the_errors_of_least_squares():
    moves = np.random.default_rng(0).normal(np.arange(12)[:, None] / 4, 1, (12, 20))
    paths = [fp.Series(range(21), np.cumsum([0, *each])) for each in moves]
    found = fp.fit(FREE_WALK, paths, {"v": (-5, 5), "sigma": (0.1, 5)}, by={"v": range(12)})
    sigma = np.sqrt(moves.var(axis=1).mean())
    assert list(found.params.values()) == pytest.approx([*moves.mean(axis=1), sigma], abs=0.01)
    expected = sigma**2 * np.diag([*[1 / 20] * 12, 1 / 480])
    assert found.covariance == pytest.approx(expected, rel=0.02, abs=2e-4)


def test_paths_and_samples_share_parameters():
    paths = [exact.path(seed, np.arange(50 + seed) / 3) for seed in range(3)]
    samples = exact.draws(0, 80, (0.2, 1.0))
    _, _, truth, free, _ = KINDS["series"]

    def law(**at):
        return sum(exact.of_path(each, **at) for each in paths) + exact.of_draws(samples, **at)

    found = fp.fit(SPRING, [paths[0], samples, *paths[1:]], free)
    assert_matches(found, law, truth)
    assert found.observations == 230 and len(found.draw(0)) == 4
    expected = stats.norm.logpdf(samples.x, *exact.spring_law(-1, samples.t, **found.params))
    assert found.row_log_likelihood[49:129] == pytest.approx(expected, abs=0.01)


def test_a_label_for_each_path():
    paths = [
        fp.Series(range(30), np.random.default_rng(a).normal(a, 1, 30).cumsum()) for a in (0, 1)
    ]
    found = fp.fit(FREE_WALK, paths, {"v": (-5, 5), "sigma": (0.1, 5)}, by={"v": ["a", "b"]})
    means = [np.diff(each.x).mean() for each in paths]
    assert [found.params["v[a]"], found.params["v[b]"]] == pytest.approx(means, abs=0.01)


def test_a_path_keeps_the_value_that_it_drew():
    random = np.random.default_rng(0)
    moves = random.normal(random.normal(1, 0.8, (25, 1)), 1, (25, 6))
    paths = [fp.Series(range(7), np.cumsum([0, *each])) for each in moves]
    problem = FREE_WALK.replace(params={"m": 0, "s": 1}, varying={"v": fp.Gaussian("m", "s")})

    def law(m, s):
        return stats.multivariate_normal.logpdf(moves - m, cov=np.eye(6) + s**2).sum()

    assert_matches(fp.fit(problem, paths, {"m": (-3, 3), "s": (0.1, 3)}), law, {"m": 1, "s": 0.8})


def test_samples_with_a_rate_that_varies():
    x = exact.draws(0, 100).x
    problem = SPRING.replace(params={"m": 1}, varying={"k": fp.Uniform(1, 3)})
    k = 1 + (np.arange(500)[:, None] + 0.5) / 250
    expected = np.log(stats.norm.pdf(x, 1, 0.7 / np.sqrt(2 * k)).mean(axis=0)).sum()
    assert fp.log_likelihood(problem, fp.Samples(x)) == pytest.approx(expected, abs=0.05)


def test_a_path_that_ends_on_an_absorbing_wall():
    x = np.array([3, 2.2, 2.9, 1.7, 0.9, 1.3, 0.5, 0])
    problem = FREE_WALK.replace(domain=(0, np.inf), boundary=("absorbing", "reflecting"))

    def law(v):
        steps = stats.norm.logpdf(np.diff(x[:-1]), v) + np.log(-np.expm1(-2 * x[1:-1] * x[:-2]))
        gone = stats.norm.cdf(-0.5 - v) + np.exp(-v) * stats.norm.cdf(v - 0.5)
        return steps.sum() + np.log(gone)

    for values in (x, [*x, 0, 0]):
        found = fp.fit(problem, fp.Series(range(len(values)), values), {"v": (-3, 3)})
        assert_matches(found, law, {"v": -0.5})
    with pytest.raises(fp.ProblemError, match=r"Row 8.*goes on from an absorbing wall"):
        fp.fit(problem, fp.Series(range(9), [*x, 1]), {"v": (-3, 3)})


def test_a_series_with_jumps():
    random = np.random.default_rng(0)
    moves = random.normal(0, np.sqrt(0.04 + random.poisson(0.3, 300)))
    counts = np.arange(15)[:, None]

    def law(rate, sigma):
        densities = stats.norm.pdf(moves, 0, np.sqrt(sigma**2 + counts))
        return np.log((stats.poisson.pmf(counts, rate) * densities).sum(axis=0)).sum()

    problem = fp.Problem(
        0, 1, WHOLE, params={"rate": 1}, jumps=fp.Jumps("rate", by=fp.Gaussian(0, 1))
    )
    data = fp.Series(range(301), np.cumsum([0, *moves]))
    found = fp.fit(problem, data, {"rate": (0.01, 2), "sigma": (0.05, 1)})
    assert_matches(found, law, {"rate": 0.3, "sigma": 0.2})


def test_samples_of_a_population_that_grows():
    """Growth at the rate g·x tilts the density at time t by a shift of g·t²/2."""
    x = np.random.default_rng(0).normal(1, np.sqrt(2), 200)
    problem = fp.Problem(0, 1, (-12, 12), fp.Point(0), params={"g": 0}, loss="-g*x")
    found = fp.fit(problem, fp.Samples(x, 2), {"g": (-1, 1)})
    assert_matches(found, lambda g: stats.norm.logpdf(x, 2 * g, np.sqrt(2)).sum(), {"g": 0.5})


def test_exit_times_with_resets():
    problem = WALK.replace(params={"v": 0, "r": 2}, jumps=fp.Jumps("r", to=fp.Point(0)))
    data = fp.ExitTimes.draw(problem, 1500, seed=0)
    assert abs(data.times.mean() - (np.cosh(2) - 1) / 2) < 3.5 * stats.sem(data.times)
    found = fp.fit(problem, data, {"r": (0, 6)})
    assert abs(found.params["r"] - 2) < 3.5 * found.stderr["r"] < 1


@pytest.mark.parametrize("size", [20, 37, 300])
def test_a_step_far_in_the_tail_is_scored(size):
    found = fp.log_likelihood(SPRING, data := fp.Series([0, 1], [0, 0.4 * size]))
    assert found == pytest.approx(exact.of_path(data), rel=2e-4, abs=0.05)


def test_an_outlier_counts_and_is_named():
    moves = np.random.default_rng(0).normal(0, 0.01, 3000)
    moves[1234] = np.log(0.5)
    problem = fp.Problem("mu*x", "s*x", (0, np.inf), params={"mu": 0, "s": 1})
    data = fp.Series(range(3001), np.exp(np.cumsum([0, *moves])))
    with pytest.warns(fp.AccuracyWarning, match="Row 1235 .* outlier"):
        found = fp.fit(problem, data, {"mu": (-0.1, 0.1), "s": (0.001, 0.1)})
    assert abs(found.params["s"] - moves.std()) < 0.1 * found.stderr["s"]


def test_a_sample_far_in_the_tail_is_named():
    data = fp.Samples([*exact.draws(0, 50).x, 25])
    with pytest.warns(fp.AccuracyWarning, match="Row 50"):
        found = fp.fit(SPRING, data, {"m": (-3, 3)})
    assert found.log_likelihood == pytest.approx(exact.of_draws(data, **found.params), abs=0.5)


@pytest.mark.parametrize(("time", "window"), [(60, None), (600, 1000)])
def test_a_very_late_trial(time, window):
    trials = fp.ExitTimes.draw(WALK, 200, seed=0)
    data = fp.ExitTimes([*trials.times, time], [*trials.wall, 1], window=window)
    last = np.log(np.pi / 4) - time * np.pi**2 / 8 + 1 - time / 2
    expected = np.log(exact.exit_density(trials.times, trials.wall, 1, 1)).sum() + last
    assert fp.log_likelihood(WALK, data) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("far", [-np.inf, -200])
def test_a_late_trial_has_strayed_far_against_the_drift(far):
    problem = WALK.replace(drift=2, domain=(far, 1), boundary=("reflecting", "absorbing"))
    times = np.append(np.random.default_rng(0).wald(0.5, 1, 100), 60)
    expected = stats.invgauss.logpdf(times, 0.5).sum()
    assert fp.log_likelihood(problem, fp.ExitTimes(times, 1)) == pytest.approx(expected, abs=0.05)


def test_an_outlier_makes_no_rival_optimum():
    with pytest.warns(fp.AccuracyWarning, match="Row 500"):
        found = fp.fit(SPRING, fp.Samples([*exact.draws(0, 500).x, 900]), {"m": (-5, 5)})
    assert len(found.warnings) == 1


def test_a_rounded_zero_is_named():
    problem = fp.Problem("m - x", "sqrt(x)", (0, np.inf), params={"m": 0.3})
    with pytest.warns(fp.AccuracyWarning) as caught:
        fp.log_likelihood(problem, fp.Series(range(3), [0.2, 0, 0.1]))
    assert "Row 1 of the data, counted from 0: the value lies on a wall" in str(caught[0].message)


def test_a_profile_interval_is_lopsided():
    data = exact.draws(0, 12)
    found = fp.fit(SPRING, data, {"m": (-3, 3), "sigma": (0.1, 5)})
    top = exact.of_draws(data, m=data.x.mean(), sigma=np.sqrt(3) * data.x.std())
    for level in (0.95, 0.68):

        def fall(sigma, level=level):
            own = exact.of_draws(data, m=data.x.mean(), sigma=sigma)
            return 2 * (top - own) - stats.chi2.ppf(level, 1)

        ends = [optimize.brentq(fall, each, found.params["sigma"]) for each in (0.1, 5)]
        assert found.interval("sigma", level) == pytest.approx(ends, rel=0.005)
    reach = data.x.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / 12))
    assert found.interval("m") == pytest.approx(data.x.mean() + reach * np.array([-1, 1]), abs=2e-3)


def test_an_interval_ends_on_a_bound_and_outlives_the_data(tmp_path):
    data = exact.draws(0, 12)
    found = fp.fit(SPRING, data, {"m": (-3, data.x.mean() + 0.1), "sigma": (0.1, 5)})
    assert found.interval("m")[1] == found.bounds["m"][1]
    found.save(tmp_path / "fit.nc")
    back = fp.load(tmp_path / "fit.nc")
    assert back.interval("m") == found.interval("m")
    assert list(back.row_log_likelihood) == list(found.row_log_likelihood)
    with pytest.raises(fp.ProblemError, match="needs the data"):
        back.interval("sigma")


def test_the_rows_terms_are_in_the_order_of_the_rows():
    data = exact.decisions(0, 100, lapse=0, window=9)
    found = fp.fit(DECISION, data, KINDS["exit times"][3])
    k, B, t0 = found.params.values()
    expected = exact.exit_density(data.times - t0, data.wall, k * data.conditions["coh"], B)
    assert found.row_log_likelihood == pytest.approx(np.log(expected), abs=0.01)
    assert found.row_log_likelihood.sum() == pytest.approx(found.log_likelihood)


def test_very_wide_bounds_raise_no_alarm():
    data = exact.path(0, np.arange(400) / 10)
    found = fp.fit(SPRING, data, {"k": (0, 1e4), "m": (-1e3, 1e3), "sigma": (0, 1e4)})
    assert_matches(found, lambda **at: exact.of_path(data, **at), KINDS["series"][2])


def test_a_peak_that_one_start_found_is_confirmed_from_nearby():
    truth = {"k": 1, "m": 0, "sigma": 1}
    data = exact.path(0, np.arange(500) / 10, **truth)
    found = fp.fit(SPRING, data, {"k": (0, 1e4), "m": (-1e4, 1e4), "sigma": (0, 1e4)})
    assert not found.warnings
    assert_matches(found, lambda **at: exact.of_path(data, **at), truth | {"m": 0.1})
