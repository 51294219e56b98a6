"""Data drawn from a model, against the exact laws."""

import numpy as np
import pytest
from scipy import stats

import fpgpu as fp
from tests import simulations as exact
from tests.simulations import DECISION, KINDS, SPRING, WHOLE

WALK = fp.Problem("v", 1, (-1, 1), fp.Point(0), boundary="absorbing", params={"v": 1})


def assert_law(values, law):
    assert stats.kstest(values, law).pvalue > 1e-3


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < 3.5 * stats.sem(values)


def test_a_million_exits_show_no_bias():
    data = fp.ExitTimes.draw(WALK, 10**6, seed=0)
    assert_mean(data.wall, 0.880797)
    assert_mean(data.times, 0.761594)
    assert_mean((data.times - 0.761594) ** 2, 0.341620)


def test_a_seed_repeats_a_draw():
    for draw in (
        lambda seed: fp.ExitTimes.draw(WALK, 5, seed=seed).times,
        lambda seed: fp.Samples.draw(SPRING, 5, seed=seed).x,
        lambda seed: fp.Series.draw(SPRING, range(5), seed=seed).x,
    ):
        assert list(draw(1)) == list(draw(1)) != list(draw(2))


def test_a_heavy_tail_of_exit_times():
    problem = fp.Problem(0, 1, (0, np.inf), fp.Point(1), boundary=("absorbing", "reflecting"))
    assert_law(fp.ExitTimes.draw(problem, 5000, seed=0).times, stats.levy.cdf)


def test_a_condition_for_each_trial():
    drifts = np.linspace(0.5, 3, 3000)
    problem = WALK.replace(domain=(-np.inf, 1), boundary=("reflecting", "absorbing"))
    times = fp.ExitTimes.draw(problem, 3000, {"v": drifts}, delay="0.1*v", seed=0).times
    assert_law(stats.invgauss.cdf(times - 0.1 * drifts, 1 / drifts), "uniform")


@pytest.mark.parametrize("count", [15, 100_000])
def test_a_drift_that_varies(count):
    problem = WALK.replace(params={}, varying={"v": fp.Gaussian(1, 1)})
    random = np.random.default_rng(0)
    sets = [fp.ExitTimes.draw(problem, count, seed=random) for _ in range(1 + 450 // count)]
    assert_mean([1 - a for each in sets for a in each.wall], 0.224800)
    assert_mean([a for each in sets for a in each.times], 0.724778)


def test_delays_lapses_and_a_window():
    data = fp.ExitTimes.draw(WALK, 200_000, delay=fp.Uniform(0.2, 0.6), seed=0)
    assert_mean((data.times - 1.161594) ** 2, 0.341620 + 0.4**2 / 12)
    data = fp.ExitTimes.draw(WALK, 200_000, delay=0.5, lapse=0.1, window=1.5, seed=0)
    assert_mean(data.times < 0.5, 0.1 / 3)
    t = (np.arange(2000) + 0.5) / 2000
    gone = sum(exact.exit_density(t, wall, 1, 1).mean() for wall in (0, 1))
    assert_mean(np.isinf(data.times), 0.9 * (1 - gone))


def test_samples_at_rest_and_in_time():
    for t in (None, 0.3, np.geomspace(0.01, 5, 20_000)):
        data = fp.Samples.draw(SPRING, 20_000, t, seed=0)
        mean, spread = exact.spring_law(-1, np.inf if t is None else t)
        assert_law((data.x - mean) / spread, "norm")


def test_samples_of_what_survives():
    x = fp.Samples.draw(WALK.replace(params={"v": 0}), 20_000, seed=0).x
    assert_law(x, lambda x: (1 + np.sin(np.pi * x / 2)) / 2)


@pytest.mark.parametrize("even", [True, False])
def test_a_path_of_a_spring(even):
    t = np.arange(4000) / 2 if even else np.cumsum(np.random.default_rng(1).uniform(0.1, 1, 4000))
    data = fp.Series.draw(SPRING, t - t[0], seed=0)
    mean, spread = exact.spring_law(data.x[:-1], np.diff(t))
    assert data.x[0] == -1
    assert_law((data.x[1:] - mean) / spread, "norm")


def test_a_path_beside_a_wall_with_no_noise():
    problem = fp.Problem("0.3 - x", "sqrt(x)", (0, np.inf), fp.Point(1))
    x = fp.Series.draw(problem, np.arange(3000) / 2, seed=0).x
    scale = -np.expm1(-0.5) / 4
    assert_law(stats.ncx2.cdf(x[1:] / scale, 1.2, x[:-1] * np.exp(-0.5) / scale), "uniform")


def test_a_price_over_many_decades():
    problem = fp.Problem("0.3*x", "0.5*x", (0, np.inf), fp.Point(1))
    moves = np.diff(np.log(fp.Series.draw(problem, range(300), seed=0).x))
    assert_law((moves - 0.175) / 0.5, "norm")


def test_a_forced_path():
    t = np.arange(150) * 0.7
    x = fp.Series.draw(fp.Problem("4*cos(t)", 0.3, WHOLE, fp.Point(0)), t, seed=0).x
    assert_law(np.diff(x - 4 * np.sin(t)) / (0.3 * np.sqrt(0.7)), "norm")


def test_long_steps_do_not_miss_an_absorbing_wall():
    problem = fp.Problem(0, 1, (0, np.inf), fp.Point(1), boundary=("absorbing", "reflecting"))
    random = np.random.default_rng(0)
    paths = [fp.Series.draw(problem, [0, 4, 8], seed=random).x for _ in range(120)]
    assert all(0 not in each[:-1] for each in paths)
    assert_mean([each[1] == 0 for each in paths], stats.levy.cdf(4))


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_draws_data_of_its_own_design(kind):
    problem, draw, _, free, _ = KINDS[kind]
    data = draw(0, 1000)
    found = fp.fit(problem, data, free)
    new = found.draw(0)
    again = fp.fit(problem, new, free)
    assert type(new) is type(data) and len(new) == len(data) and again.params != found.params
    assert all(abs(again.params[a] - b) < 4 * found.stderr[a] for a, b in found.params.items())


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: fp.ExitTimes.draw(SPRING, 5), "wall to leave by"),
        (lambda: fp.ExitTimes.draw(WALK, 0), "n "),
        (lambda: fp.ExitTimes.draw(WALK, 5, delay="t0"), "'t0' has no value"),
        (lambda: fp.ExitTimes.draw(WALK.replace(loss=5), 50), "Give window"),
        (lambda: fp.ExitTimes.draw(DECISION, 2, {"cho": 1}), "Did you mean 'coh'"),
        (lambda: fp.Samples.draw(fp.Problem((0, 0), 1, ((0, 1), (0, 1))), 5), "on a line"),
        (lambda: fp.Series.draw(SPRING, [-1, 0]), "before the start"),
        (lambda: fp.Series.draw(SPRING.replace(loss=1), [0, 1]), "loss"),
    ],
)
def test_refusals(draw, words):
    with pytest.raises(fp.ProblemError, match=words):
        draw()
