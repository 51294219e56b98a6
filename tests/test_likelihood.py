"""Log-likelihoods beside exact ones, for each kind of data and each kind of model."""

import numpy as np
import pytest
from scipy import special, stats

import fpgpu as fp
from tests import simulations as exact
from tests.simulations import DECISION, KINDS, SPRING, WHOLE

GOOD_TO = 0.05
CASES = {}


def case(make):
    """It takes a random generator, and gives a problem, its data and the exact log densities."""
    CASES[make.__name__] = make


def passage(drift, **more):
    return fp.Problem(
        drift,
        1,
        (-np.inf, 1),
        boundary=("reflecting", "absorbing"),
        **{"initial": fp.Point(0)} | more,
    )


def first_passage(t, gap, drift):
    return np.log(gap) - (gap - drift * t) ** 2 / (2 * t) - np.log(2 * np.pi * t**3) / 2


@case
def one_wall(random):
    t = random.wald(1 / 1.5, 1, 300)
    return passage(1.5), fp.ExitTimes(t, "right"), first_passage(t, 1, 1.5)


@case
def heavy_tail(random):
    t = 1 / random.normal(size=200) ** 2
    t = t[t < 1000]
    return passage(0), fp.ExitTimes(t, 1), first_passage(t, 1, 0)


@case
def strong_drift(random):
    t = random.wald(1 / 40, 1, 200)
    return passage(40), fp.ExitTimes(t + 0.2, 1, delay=0.2), first_passage(t, 1, 40)


@case
def a_drift_for_each_trial(random):
    v = random.uniform(0.5, 3, 400)
    t = random.wald(1 / v, 1)
    return passage("v", params={"v": 1}), fp.ExitTimes(t, 1, {"v": v}), first_passage(t, 1, v)


@case
def a_noise_and_a_delay_for_each_trial(random):
    sigma, lag = random.uniform(0.7, 1.5, 200), random.uniform(0, 0.3, 200)
    t = random.wald(1, 1 / sigma**2)
    data = fp.ExitTimes(t + lag, 1, {"sigma": sigma, "lag": lag}, delay="lag")
    return passage(1), data, first_passage(t, 1 / sigma, 1 / sigma)


@case
def an_approaching_wall(random):
    t = random.wald(1 / 1.5, 1, 200)
    problem = passage(1).replace(domain=(-np.inf, "1 - t/2"))
    return problem, fp.ExitTimes(t, 1), first_passage(t, 1, 1.5)


@case
def a_loss_leaves_trials_undecided(random):
    t = random.wald(1, 1, 200)
    t[(t > 2) | (random.exponential(2, 200) < t)] = np.inf
    grid = np.linspace(1e-6, 2, 100_001)
    undecided = 1 - np.trapezoid(np.exp(first_passage(grid, 1, 1) - grid / 2), grid)
    seen = np.minimum(t, 2)
    logs = np.where(np.isinf(t), np.log(undecided), first_passage(seen, 1, 1) - seen / 2)
    return passage(1, loss=0.5), fp.ExitTimes(t, 1, window=2), logs


@case
def a_clock_that_jumps(random):
    """After t = 0.5 the process runs four times as fast."""
    own = random.wald(1, 1, 200)
    t = np.where(own < 0.5, own, 0.5 + (own - 0.5) / 4)
    problem = passage("where(t < 0.5, 1, 4)").replace(sigma="where(t < 0.5, 1, 2)")
    return problem, fp.ExitTimes(t, 1), first_passage(own, 1, 1) + np.log(4) * (own > 0.5)


@case
def a_spread_start(random):
    t, (starts, weights) = random.wald(1, 1, 200), np.polynomial.legendre.leggauss(40)
    logs = np.log(weights @ np.exp(first_passage(t, 1 - starts[:, None] / 2, 1)) / 2)
    return passage(1, initial=fp.Uniform(-0.5, 0.5)), fp.ExitTimes(t, 1), logs


@case
def a_potential(random):
    t = random.wald(1 / 1.5, 1, 200)
    return passage(fp.Potential("-1.5*x")), fp.ExitTimes(t, 1), first_passage(t, 1, 1.5)


@case
def a_callable(random):
    t = random.wald(1 / 1.5, 1, 200)
    problem = passage(lambda x, v: v + 0 * x, params={"v": 1.5})
    return problem, fp.ExitTimes(t, 1), first_passage(t, 1, 1.5)


@case
def steps_of_very_different_spans(random):
    data = exact.path(0, np.cumsum(10 ** random.uniform(-4, 1, 400)))
    return SPRING, data, exact.of_path(data)


@case
def a_series_in_small_units(random):
    data = exact.path(0, np.arange(300) / 10)
    problem = fp.Problem("1.5e-3*(1e-6 - x)", 0.7e-6 / np.sqrt(1e3), WHOLE)
    return problem, fp.Series(1e3 * data.t, 1e-6 * data.x), exact.of_path(data) + 299 * np.log(1e6)


@case
def a_series_as_a_callable(random):
    data = exact.path(0, np.arange(300) / 10)
    return fp.Problem(lambda x: 1.5 * (1 - x), 0.7, (-5, 5)), data, exact.of_path(data)


@case
def a_series_in_a_table(random):
    data, x = exact.path(0, np.arange(300) / 10), np.linspace(-2, 4, 7)
    return fp.Problem(fp.Table(x, 1.5 * (1 - x)), 0.7, (-2, 4)), data, exact.of_path(data)


@case
def a_forced_series(random):
    t = np.arange(150) * 0.3
    means, moves = -np.diff(np.cos(2 * t)) / 2, random.normal(0, np.sqrt(0.3), 149)
    data = fp.Series(t, np.cumsum([0, *(means + moves)]))
    return fp.Problem("sin(2*t)", 1, WHOLE), data, stats.norm.logpdf(moves, 0, np.sqrt(0.3))


@case
def geometric_growth(random):
    moves = random.normal(0.02, 0.2, 300)
    x = np.exp(np.cumsum([0, *moves]))
    problem = fp.Problem("0.02*x", "0.2*x", (0, np.inf), calculus="stratonovich")
    return (
        problem,
        fp.Series(np.arange(301), x),
        stats.norm.logpdf(moves, 0.02, 0.2) - np.log(x[1:]),
    )


@case
def a_square_root_near_its_wall(random):
    scale, x = 2 * 2 / (0.9**2 * -np.expm1(-2 * 0.25)) * 2, [0.4]
    freedom = 4 * 2 * 0.4 / 0.9**2
    for _ in range(300):
        x.append(random.noncentral_chisquare(freedom, scale * x[-1] * np.exp(-0.5)) / scale)
    x = np.array(x)
    logs = stats.ncx2.logpdf(scale * x[1:], freedom, scale * x[:-1] * np.exp(-0.5)) + np.log(scale)
    problem = fp.Problem("2*(0.4 - x)", "0.9*sqrt(x)", (0, np.inf))
    return problem, fp.Series(np.arange(301) / 4, x), logs


@case
def a_series_on_a_ring(random):
    moves = random.normal(0.3, 1, 200)
    images = moves + 2 * np.pi * np.arange(-3, 4)[:, None]
    data = fp.Series(np.arange(201), np.cumsum([0, *moves]) % (2 * np.pi))
    problem = fp.Problem(0.3, 1, (0, 2 * np.pi), boundary="periodic")
    return problem, data, special.logsumexp(stats.norm.logpdf(images, 0.3, 1), axis=0)


def beside_a_wall(random, sign):
    x = np.abs(exact.path(1, np.arange(200) / 5, m=0).x)
    mean, spread = exact.spring_law(x[:-1], 0.2, m=0)
    density = stats.norm.pdf(x[1:], mean, spread) + sign * stats.norm.pdf(x[1:], -mean, spread)
    walls = ("reflecting" if sign > 0 else "absorbing", "reflecting")
    problem = fp.Problem("-1.5*x", 0.7, (0, np.inf), boundary=walls)
    return problem, fp.Series(np.arange(200) / 5, x), np.log(density)


@case
def a_reflected_series(random):
    return beside_a_wall(random, 1)


@case
def a_series_that_was_not_absorbed(random):
    return beside_a_wall(random, -1)


@case
def a_series_above_a_rising_wall(random):
    _, data, logs = beside_a_wall(random, 1)
    problem = fp.Problem("0.1 - 1.5*(x - t/10)", 0.7, ("t/10", np.inf))
    return problem, fp.Series(data.t, data.x + data.t / 10), logs


@case
def a_time_for_each_draw(random):
    data = exact.draws(0, 300, 10 ** random.uniform(-2, 1, 300))
    return SPRING, data, exact.of_draws(data)


@case
def survivors(random):
    x = random.rayleigh(1.1, 200)
    problem = fp.Problem(
        0, 1, (0, np.inf), boundary=("absorbing", "reflecting"), initial=fp.Point(1)
    )
    density = (stats.norm.pdf(x, 1) - stats.norm.pdf(x, -1)) / special.erf(np.sqrt(0.5))
    return problem, fp.Samples(x, 1), np.log(density)


@case
def angles_at_rest(random):
    x = random.vonmises(0, 2, 300)
    problem = fp.Problem("-sin(x)", 1, (0, 2 * np.pi), boundary="periodic")
    return problem, fp.Samples(x), stats.vonmises.logpdf(x, 2)


@case
def a_density_that_is_infinite_at_its_walls(random):
    x = random.beta(0.6, 0.8, 300)
    problem = fp.Problem("0.3*(1 - x) - 0.4*x", "sqrt(x*(1 - x))", (0, 1))
    return problem, fp.Samples(x), stats.beta.logpdf(x, 0.6, 0.8)


@case
def a_power_law_at_rest(random):
    x = random.standard_t(3, 300)
    return fp.Problem("-2*x/(3 + x^2)", 1, WHOLE), fp.Samples(x), stats.t.logpdf(x, 3)


@case
def a_fed_wall_at_rest(random):
    x = random.exponential(0.5, 200)
    problem = fp.Problem(0, 1, (0, np.inf), boundary=(fp.Held(3), "reflecting"), loss=2)
    return problem, fp.Samples(x), stats.expon.logpdf(x, 0, 0.5)


@pytest.mark.parametrize("name", CASES)
def test_exact_laws(name):
    problem, data, logs = CASES[name](np.random.default_rng(5))
    assert fp.log_likelihood(problem, data) == pytest.approx(np.sum(logs), abs=GOOD_TO)


@pytest.mark.parametrize("kind", KINDS)
def test_backends_agree_with_numpy(kind, fast_backend):
    problem, draw, truth, *_ = KINDS[kind]
    data, sweep = draw(1, 12), {name: [value] for name, value in truth.items()}
    found, reference = (
        fp.log_likelihood(problem, data, sweep=sweep, backend=each)
        for each in (fast_backend, "numpy")
    )
    assert found == pytest.approx(reference, abs=1e-7)


def test_a_sweep_over_the_model_the_start_the_delay_and_the_lapses():
    trials = exact.decisions(0, 300)
    data = fp.ExitTimes(trials.times, trials.wall, trials.conditions, "t0", "lapse", 2)
    sweep = {"B": [0.7, 0.9], "z": [-0.1, 0, 0.13], "t0": [0.25, 0.3], "lapse": [0.01, 0.1]}
    found = fp.log_likelihood(DECISION, data, sweep=sweep)
    assert found.shape == (2, 3, 2, 2) and np.isinf(data.times).any()
    for index in np.ndindex(found.shape):
        values = {name: sweep[name][at] for name, at in zip(sweep, index, strict=True)}
        assert found[index] == pytest.approx(exact.of_decisions(data, 4, **values), abs=GOOD_TO)


def test_a_profile_over_two_decades_of_noise():
    data, sigmas = exact.path(0, np.arange(200) / 10), [0.3, 0.7, 3, 30]
    found = fp.log_likelihood(SPRING, data, sweep=fp.Members({"sigma": sigmas}))
    assert found == pytest.approx([exact.of_path(data, sigma=each) for each in sigmas], abs=0.1)


def test_a_member_that_cannot_be_solved_scores_minus_infinity():
    data = exact.draws(0, 50)
    found = fp.log_likelihood(SPRING, data, sweep={"k": [-1, 1.5]})
    assert found == pytest.approx([-np.inf, exact.of_draws(data)], abs=GOOD_TO)
    with pytest.raises(fp.ProblemError, match="no steady state"):
        fp.log_likelihood(SPRING, data, sweep={"k": [-1]})


def test_a_delay_past_the_shortest_time_scores_minus_infinity():
    data = fp.ExitTimes([0.5, 0.9], 1, delay="t0")
    found = fp.log_likelihood(passage(1), data, sweep={"t0": [0.2, 0.6]})
    assert found == pytest.approx(
        [first_passage(data.times - 0.2, 1, 1).sum(), -np.inf], abs=GOOD_TO
    )


def test_a_tail_that_lapses_hide_leaves_the_likelihood_smooth():
    bounds = ("-1.5*exp(-r*t)", "1.5*exp(-r*t)")
    problem = DECISION.replace(domain=bounds, params={**DECISION.params, "r": 2})
    times = np.append(np.linspace(1.1, 1.3, 5), np.linspace(0.2, 0.6, 30))
    data = fp.ExitTimes(times, 1, lapse=0.02, window=2)
    profile = fp.log_likelihood(problem, data, sweep={"r": np.linspace(1.85, 1.9, 60)})
    assert np.ptp(np.diff(profile, 2)) < 2 * abs(np.median(np.diff(profile, 2)))
