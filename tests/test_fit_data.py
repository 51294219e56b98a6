"""Data as people hold it: dates, gaps, and choices by any name."""

import datetime

import numpy as np
import pandas
import pytest

import fpgpu as fp
from tests import simulations as exact
from tests.simulations import DECISION, SPRING

DAYS = pandas.to_datetime(["2023-12-30", "2024-01-02", "2024-01-13", "2024-03-01"])
ELAPSED = [0, 3, 14, 62]
X = [1.0, 2.0, 3.0, 4.0]
SPELLINGS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d-%b-%y"),
    *("%b %d, %Y", "%d %B %Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%y %H:%M"),
)


@pytest.mark.parametrize(
    "dates",
    [
        *(list(DAYS.strftime(each)) for each in SPELLINGS),
        *(DAYS, DAYS.to_series(), DAYS.to_numpy("M8[D]"), DAYS.to_period("D"), DAYS - DAYS[0]),
        *(DAYS.tz_localize("Asia/Tokyo"), list(DAYS.date), DAYS.strftime("%Y%m%d").astype(int)),
    ],
)
def test_dates_are_days_in_any_spelling_and_order(dates):
    backwards = dates.iloc[::-1] if hasattr(dates, "iloc") else dates[::-1]
    for data in (fp.Series(dates, X), fp.Series(backwards, X[::-1])):
        assert list(data.t) == ELAPSED and list(data.x) == X


@pytest.mark.parametrize(
    ("unit", "day"), [("seconds", 86400), ("Minute", 1440), ("hours", 24), ("years", 1 / 365.25)]
)
def test_units(unit, day):
    assert fp.Series(DAYS, X, unit=unit).t == pytest.approx(day * np.array(ELAPSED))


def test_the_user_settles_an_ambiguous_date():
    dates = ["1/2/2024", "1/3/2024"]
    assert [fp.Series(dates, X[:2], dayfirst=each).t[1] for each in (True, False)] == [29, 1]


def test_a_change_of_the_clocks_takes_no_time():
    hours = pandas.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin")
    for times in (hours, hours.astype(str)):
        assert fp.Series(times, X, unit="hours").t == pytest.approx(range(4))


def test_years_of_two_digits_cross_the_century():
    days = datetime.date(2000, 1, 15) - datetime.date(1965, 1, 15)
    assert fp.Series(["1/15/65", "1/15/00"], X[:2]).t[1] == days.days


@pytest.mark.parametrize(
    "gappy",
    [
        [1, np.nan, 3, 4],
        [1, None, 3, 4],
        np.ma.masked_equal(X, 2),
        pandas.array([1, None, 3, 4], "Int64"),
    ],
)
def test_a_missing_value_keeps_its_time(gappy):
    assert list(fp.Series(DAYS, gappy).t) == [0, 14, 62]
    assert list(fp.Samples(gappy).x) == list(fp.ExitTimes(gappy, 1).times) == [1, 3, 4]


@pytest.mark.parametrize(
    ("choices", "labels"),
    [
        ([-1, 1, 1, -1], None),
        ([False, True, True, False], None),
        (["error", "Correct", "correct ", "ERROR"], None),
        (["FALSE", "TRUE", "TRUE", "FALSE"], None),
        (pandas.Categorical(["lower", "upper", "upper", "lower"]), None),
        (["f", "J", "j", "f"], ("f", "j")),
        ([2, 1, 1, 2], (2, 1)),
        ([1, 0, 0, 1], ("1", "0")),
    ],
)
def test_choices(choices, labels):
    assert list(fp.ExitTimes(X, choices, labels=labels).wall) == [0, 1, 1, 0]


def test_a_missed_trial_is_undecided_only_within_a_window():
    times, keys = [0.5, np.nan, np.nan, 0.7], ["j", "None", None, "f"]
    assert list(fp.ExitTimes(times, keys, labels=("f", "j")).times) == [0.5, 0.7]
    data = fp.ExitTimes(times, keys, labels=("f", "j"), window=2)
    assert list(data.times) == [0.5, np.inf, 0.7]


def test_a_fit_says_what_it_passed_over(tmp_path):
    trials = exact.decisions(0, 90, lapse=0, window=9)
    times, wall, coh = (
        np.array(a, float) for a in (trials.times, trials.wall, trials.conditions["coh"])
    )
    times[:3], wall[2:5], coh[7] = np.nan, np.nan, np.nan
    kept = ~np.isnan(times + wall + coh)
    messy, clean = (
        fp.fit(DECISION, fp.ExitTimes(times[a], wall[a], {"coh": coh[a]}, 0.3), {"k": (0, 9)})
        for a in (slice(None), kept)
    )
    messy.save(tmp_path / "fit.nc")
    for found in (messy, fp.load(tmp_path / "fit.nc")):
        assert found.params == clean.params and (found.skipped, clean.skipped) == (6, 0)
        assert "3 where the time is missing" in found.summary()
        assert (
            "2 where the choice" in found.summary() and "1 where the condition" in found.summary()
        )


def test_messages_count_the_rows_as_they_were_given():
    data = fp.Series([3, 2, 1, 0], [0, 9, np.nan, 1])
    with pytest.raises(fp.ProblemError, match="Row 1 of the data"):
        fp.fit(SPRING.replace(domain=(-2, 2)), data, {"m": (-2, 2)})
