"""Fits beside exact optima, their warnings, and their refusals."""

import numpy as np
import pytest
from scipy import stats

import fpgpu as fp
from fpgpu.job import progress
from tests import simulations as exact
from tests.simulations import DECISION, KINDS, SPRING, WHOLE

SHORT = [0.4, 0.5, 0.9]


def assert_matches(found, law, guess):
    value, place, errors = exact.optimum(law, guess)
    assert abs(found.log_likelihood - value) < min(0.05, 2 * found.error_estimate + 0.005)
    assert np.abs((list(found.params.values()) - place) / errors).max() < 0.1
    assert list(found.stderr.values()) == pytest.approx(errors, rel=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_optimum_and_its_errors(kind):
    problem, draw, truth, free, law = KINDS[kind]
    data = draw(0, 600)
    found = fp.fit(problem, data, free)
    assert_matches(found, lambda **values: law(data, **values), truth)
    assert found.aic == pytest.approx(2 * len(free) - 2 * found.log_likelihood)
    assert found.bic - found.aic == pytest.approx(len(free) * (np.log(600) - 2), abs=0.01)
    assert fp.log_likelihood(found.problem, data) == pytest.approx(found.log_likelihood, abs=0.05)
    assert np.diag(found.covariance) == pytest.approx(np.square(list(found.stderr.values())))


def test_a_free_start_and_free_lapses():
    trials = exact.decisions(3, 900, lapse=0.08)
    data = fp.ExitTimes(trials.times, trials.wall, trials.conditions, "t0", "lapse", 2)
    free = KINDS["exit times"][3] | {"z": (-0.5, 0.5), "lapse": (0, 0.5)}
    guess = KINDS["exit times"][2] | {"z": 0.01, "lapse": 0.08}
    assert_matches(fp.fit(DECISION, data, free), lambda **at: exact.of_decisions(data, **at), guess)


def test_a_delay_without_lapses_stays_below_the_shortest_time():
    data, (*_, truth, free, law) = exact.decisions(4, 400, lapse=0), KINDS["exit times"]
    with np.errstate(divide="ignore"):
        assert_matches(fp.fit(DECISION, data, free), lambda **at: law(data, **at), truth)


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover_the_truth(kind):
    problem, draw, truth, free, _ = KINDS[kind]
    fits = [fp.fit(problem, draw(seed, 300), free, seed=seed) for seed in range(10)]
    scores = np.array(
        [[(each.params[n] - truth[n]) / each.stderr[n] for n in free] for each in fits]
    )
    assert np.mean(np.abs(scores) < 1.96) >= 0.85
    assert 0.65 < np.sqrt(np.mean(scores**2)) < 1.35


def test_a_seed_repeats_a_fit_on_any_number_of_threads():
    problem, draw, _, free, _ = KINDS["exit times"]
    first, second = (fp.fit(problem, draw(0, 200), free, seed=3, threads=each) for each in (1, 2))
    assert first.params == second.params and first.stderr == second.stderr


def test_a_fit_runs_on_every_backend(backend):
    data = exact.draws(0, 100)
    found = fp.fit(SPRING, data, {"m": (-3, 3)}, backend=backend)
    assert found.backend == backend and found.params["m"] == pytest.approx(data.x.mean(), abs=2e-3)


def test_points_that_cannot_be_solved_do_not_end_a_fit():
    data = exact.draws(0, 300)
    problem = fp.Problem("k*(1 - x)", "sqrt(v - 5)", WHOLE, params={"k": 1.5, "v": 6})
    variance = np.mean((data.x - 1) ** 2)
    assert fp.fit(problem, data, {"v": (0, 6)}).params["v"] == pytest.approx(
        5 + 3 * variance, abs=3e-3
    )
    assert fp.fit(problem, data, {"k": (-20, 9)}).params["k"] == pytest.approx(
        0.5 / variance, abs=0.02
    )
    with pytest.raises(fp.ProblemError, match="No point within the bounds could be solved"):
        fp.fit(problem, data, {"v": (0, 4)})


def test_the_best_of_many_peaks_is_found():
    t, random = np.linspace(0.5, 4, 200), np.random.default_rng(0)
    data = fp.Samples(random.normal(2 * (1 - np.cos(7 * t)) / 7, 0.1 * np.sqrt(t)), t)
    problem = fp.Problem("2*sin(w*t)", 0.1, WHOLE, initial=fp.Point(0), params={"w": 1})
    assert fp.fit(problem, data, {"w": (2, 12)}).params["w"] == pytest.approx(7, abs=0.05)


def test_a_long_fit_says_what_it_is_doing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SILENT_SECONDS", 0)
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    for shown in (True, False):
        fp.fit(SPRING, exact.draws(0, 50), {"m": (-3, 3)}, progress=shown)
        assert ("searching the bounds" in capsys.readouterr().err) == shown


def test_an_optimum_on_a_bound():
    with pytest.warns(fp.AccuracyWarning, match="m is on its upper bound, 0.5"):
        found = fp.fit(SPRING, exact.draws(0, 200), {"m": (-3, 0.5), "sigma": (0.1, 5)})
    assert found.params["m"] == 0.5 and np.isnan(found.stderr["m"]) and found.stderr["sigma"] > 0
    assert "Warning: The optimum of m" in found.summary()


def test_samples_at_rest_fix_only_the_ratio_of_drift_and_diffusion():
    data = exact.draws(0, 400)
    with pytest.warns(fp.AccuracyWarning, match="cannot tell k and sigma apart"):
        found = fp.fit(SPRING, data, {"k": (0.1, 9), "m": (-3, 3), "sigma": (0.1, 5)})
    assert np.isinf(found.stderr["k"]) and found.stderr["m"] == pytest.approx(
        data.x.std() / 20, rel=0.02
    )


def test_exit_times_have_no_scale_of_length():
    free = KINDS["exit times"][3] | {"sigma": (0.5, 2)}
    with pytest.warns(fp.AccuracyWarning, match="tell (the values of )?k, B and sigma apart"):
        found = fp.fit(DECISION, exact.decisions(0, 300), free)
    assert found.stderr["t0"] < 0.02


def test_a_parameter_that_changes_nothing():
    problem = SPRING.replace(params={**SPRING.params, "idle": 0})
    with pytest.warns(fp.AccuracyWarning, match="cannot identify idle"):
        fp.fit(problem, exact.draws(0, 100), {"m": (-3, 3), "idle": (0, 1)})


def test_rival_optima():
    with pytest.warns(fp.AccuracyWarning, match="different optima"):
        found = fp.fit(SPRING.replace(drift="k*(m^2 - x)"), exact.draws(0, 200), {"m": (-3, 2)})
    assert abs(found.params["m"]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fp.ExitTimes([np.nan, None], 1), "No row is left.*time is missing"),
        (lambda: fp.ExitTimes([0.4, 0.2, -1], 1), "Row 2.*negative"),
        (lambda: fp.ExitTimes(SHORT, [0, 2, 1]), "Row 1.*wall 2 is unknown"),
        (lambda: fp.ExitTimes(SHORT, ["Left", "RIGHT", "up"]), "Row 2.*'up' is unknown"),
        (lambda: fp.ExitTimes([400, 500], 1, window=2), "Row 0.*milliseconds"),
        (lambda: fp.ExitTimes([0.4, 2.5], 1, window=2), "Row 1.*Widen the window"),
        (lambda: fp.ExitTimes([0.4, np.inf], 1), "Row 1.*Give window"),
        (lambda: fp.ExitTimes(SHORT, 1, lapse=0.1), "Give window"),
        (lambda: fp.ExitTimes(SHORT, 1, lapse=2, window=1), "share from 0"),
        (lambda: fp.ExitTimes(SHORT, 1, {"coh": [1, 2]}), "3 rows, but its condition coh has 2"),
        (lambda: fp.ExitTimes(SHORT, 1, {"coh": [1, "low", 2]}), "Row 1.*no number"),
        (lambda: fp.Series([0, 1, 1], SHORT), "Row 2.*rising"),
        (lambda: fp.Series([0], [1]), "two rows"),
        (lambda: fp.Series(range(3), SHORT, unit="years"), "unit is for dates"),
        (
            lambda: fp.Series(["2024-01-02", "soon", "2024-01-05"], SHORT),
            "Row 1.*no number or date",
        ),
        (lambda: fp.Series(["1/2/2024", "1/3/2024", "1/4/2024"], SHORT), "Row 0.*Set dayfirst"),
        (lambda: fp.ExitTimes(SHORT, ["f", "j", "f"]), "Row 0.*give labels"),
        (lambda: fp.ExitTimes(SHORT, [-1, 0, 1]), "Row 1.*wall 0 is unknown"),
        (lambda: fp.ExitTimes(SHORT, "f", labels=("f", "F")), "two that differ"),
        (lambda: fp.ExitTimes(SHORT, 1, delay=fp.Gaussian(1, 1)), "or fp.Uniform"),
        (lambda: fp.Samples([]), "not empty"),
        (lambda: fp.Samples(SHORT, [1, 0, 1]), "Row 1.*after the start"),
        (lambda: fp.Samples([1, np.inf]), "Row 1.*infinite"),
        (lambda: fp.Samples(range(10**12)), "limit of 1,000,000"),
    ],
)
def test_bad_data(make, words):
    with pytest.raises(fp.ProblemError, match=words):
        make()


BOXED = SPRING.replace(domain=(-2, 2))
M, K = {"m": (-2, 2)}, {"k": (0, 9)}


@pytest.mark.parametrize(
    ("problem", "data", "free", "words"),
    [
        (BOXED, fp.Samples([0, 1, 3]), M, "Row 2.*outside the domain"),
        (BOXED, fp.Series(SHORT, [0, -3, 1]), M, "Row 1.*outside the domain"),
        (DECISION, fp.ExitTimes(SHORT, 1, delay=0.45), K, "Row 0.*not after the shortest delay"),
        (DECISION, fp.ExitTimes([0.5, 0.7, 0.0], 1), K, "Row 2.*produce"),
        (DECISION, fp.ExitTimes([400, 500, 900], 1), K, "milliseconds"),
        (
            DECISION.replace(boundary=("reflecting", "absorbing")),
            fp.ExitTimes(SHORT, [1, 0, 1]),
            K,
            "Row 1.*takes no mass",
        ),
        (DECISION, fp.ExitTimes(SHORT, 1, delay="t0"), K, "'t0' has no value"),
        (DECISION, fp.ExitTimes(SHORT, 1, {"k": SHORT}), K, "cannot also be free"),
        (DECISION, fp.ExitTimes(SHORT, 1, {"cho": SHORT}), K, "Did you mean 'coh'"),
        (DECISION.replace(drift="where(t < k, 0, 1)"), fp.ExitTimes(SHORT, 1), K, "Use a ramp"),
        (BOXED, fp.ExitTimes(SHORT, 1), M, "wall to leave by"),
        (SPRING.replace(initial=None), fp.Samples(SHORT, 1), M, "need a start"),
        (BOXED.replace(source=fp.Point(0)), fp.Series(SHORT, SHORT), M, "single paths"),
        (BOXED.replace(drift="m - mean(x)"), fp.Samples(SHORT), M, "linear equation"),
        (fp.Problem(("-x", "-y"), 1, ((-1, 1), (-1, 1))), fp.Samples(SHORT), M, "on a line only"),
        (SPRING, SHORT, M, "Give fp.ExitTimes"),
        (SPRING, fp.Samples(SHORT), {}, "Give bounds"),
        (SPRING, fp.Samples(SHORT), {"mm": (0, 1)}, "Did you mean 'm'"),
        (SPRING, fp.Samples(SHORT), {"m": (1, 0)}, "lo below hi"),
        (SPRING, fp.Samples(SHORT), {"m": (0, np.inf)}, "bound of m"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_refusals(problem, data, free, words):
    with pytest.raises(fp.ProblemError, match=words):
        fp.fit(problem, data, free)


def test_a_forced_series():
    t, random = np.arange(101) * 0.3, np.random.default_rng(0)
    means = -np.diff(np.cos(2 * t)) / 2
    moves = means + random.normal(0, np.sqrt(0.3), 100)
    problem = fp.Problem("A*sin(2*t)", 1, WHOLE, params={"A": 1})
    found = fp.fit(problem, fp.Series(t, np.cumsum([0, *moves])), {"A": (-3, 3)})
    assert_matches(
        found, lambda A: stats.norm.logpdf(moves, A * means, np.sqrt(0.3)).sum(), {"A": 1}
    )


def test_a_series_with_little_noise():
    truth = {"k": 0.8, "m": 9, "sigma": 0.02}
    data = exact.path(0, np.arange(40) / 5, **truth)
    found = fp.fit(SPRING, data, {"k": (0.1, 5), "m": (0, 20), "sigma": (0.001, 1)})
    assert_matches(found, lambda **at: exact.of_path(data, **at), truth)
