"""On a grid that the user fixed, a warning gives the measured error and a remedy that works."""

import math
import re
from functools import partial

import numpy as np
import pytest
from scipy import stats

import fpgpu as fp
from tests.truths import l1

OU = fp.Problem("-x", 1, (-5, 5), fp.Point(2))
AT_ONE = stats.norm(2 / np.e, np.sqrt((1 - np.e**-2) / 2))
FORCED = fp.Problem("-x + 5*sin(2*pi*t)", 1, (-5, 5), fp.Gaussian(0, 0.7))
LAG = 5 * 2 * np.pi * (np.exp(-9) - 1) / (1 + 4 * np.pi**2)
# The call, the words of its warning, and the true law
TROUBLES = {
    "strong drift": (
        partial(fp.solve, fp.Problem(1, 0.1, (0, 4), fp.Gaussian(1, 0.2)), [1], cells=243),
        "too coarse",
        stats.norm(2, np.sqrt(0.05)),
    ),
    "a singular wall": (
        partial(fp.steady_state, fp.Problem("0.25 - x", "sqrt(x)", (0, 8)), cells=400),
        "too coarse",
        stats.gamma(0.5, scale=0.5),
    ),
    "ten cells": (partial(fp.solve, OU, [1], cells=10), "too coarse", AT_ONE),
    "long steps": (partial(fp.solve, OU, [1], dt=0.1), "too long", AT_ONE),
    "one step": (partial(fp.solve, OU, [1], dt=1, scheme="bdf1"), "too long", AT_ONE),
    "steps in time with the forcing": (
        partial(fp.solve, FORCED, [9], dt=1),
        "too long",
        stats.norm(LAG, np.sqrt(0.5)),
    ),
}


@pytest.mark.parametrize("name", TROUBLES)
def test_the_warning_has_the_measured_error(name):
    call, words, law = TROUBLES[name]
    with pytest.warns(fp.AccuracyWarning, match=words) as caught:
        found = call()
    said = float(re.search(r"error is (\S+)\. ", str(caught[0].message))[1])
    assert said == pytest.approx(found.error_estimate, rel=0.06)
    assert 1 / 3 < said / l1(found, law) < 3
    assert found.warnings and caught[0].filename == __file__


@pytest.mark.parametrize(
    "name", ["strong drift", "long steps", "one step", "steps in time with the forcing"]
)
def test_its_remedy_works(name):
    call, words, law = TROUBLES[name]
    remedy = {"accuracy": 5e-3} if words == "too coarse" else {"dt": None}
    assert l1(call(**remedy), law) < 5e-3


def test_an_exact_answer_does_not_warn():
    assert not fp.steady_state(fp.Problem("-x", 0.06, (-5, 5)), cells=243).warnings
    assert not fp.solve(OU, [50], dt=1).warnings


@pytest.mark.parametrize(
    "source",
    [
        "1e4*(abs(t - 37.3) < 5e-5)",
        "1e8*((x - 0.3)^2 + (t - 37.3)^2 < 1e-8)",
        lambda t: 10.0 * (np.abs(t - 37.3) < 0.05),
    ],
)
def test_a_pulse_between_given_steps_warns(source):
    with pytest.warns(fp.AccuracyWarning, match="too long"):
        fp.solve(fp.Problem(0, 1, (0, 1), fp.Uniform(0, 1), source=source), [100], dt=1)


def test_exits_and_rates_are_checked():
    far = fp.Problem("-x", 0.3, (0, 50), fp.Point(1), boundary=("absorbing", "reflecting"))
    for call in (partial(fp.relaxation_rates, far, 2), partial(fp.first_passage, far)):
        with pytest.warns(fp.AccuracyWarning, match="too coarse"):
            call(cells=243)


def test_one_warning_names_the_members():
    with pytest.warns(fp.AccuracyWarning) as caught:
        found = fp.solve(OU, [1, 9], cells=243, sweep={"sigma": [1.5, 0.02, 1.0, 0.01]})
    assert len(caught) == 1
    assert "2 of 4: member 1 (sigma=0.02), member 3 (sigma=0.01)." in str(caught[0].message)
    assert (found.warnings > 0).tolist() == [False, True, False, True]


def test_the_series_warns_of_odds_below_its_tail_floor_and_the_remedies_work():
    walk = fp.Problem(0, 1, (-8, 8), fp.Point(0))
    finer = fp.solve(walk, [0.5], accuracy=1e-5)
    assert finer.expectation("x > 4") == pytest.approx(math.erfc(4) / 2, rel=2e-2)
    with pytest.warns(fp.AccuracyWarning, match="scheme='bdf2'"):
        finer.expectation("x > 5.5")
    stepped = fp.solve(walk, [0.5], accuracy=1e-5, scheme="bdf2")
    assert stepped.expectation("x > 5.5") == pytest.approx(math.erfc(5.5) / 2, rel=2e-2, abs=0)


def test_odds_that_rest_on_an_inaccurate_tail_warn_and_the_remedy_works():
    walk, odds = fp.Problem(0, 1, (-8, 8), fp.Point(0)), math.erfc(4) / 2
    found = fp.solve(walk, [0, 0.5], scheme="bdf2")
    assert found.expectation("x > 1.5")[1] == pytest.approx(math.erfc(1.5) / 2, rel=1e-2)
    with pytest.warns(fp.AccuracyWarning, match="far tail"):
        assert found.expectation("x > 4")[1] > 1.1 * odds
    finer = fp.solve(walk, [0, 0.5], accuracy=1e-5, scheme="bdf2")
    assert finer.expectation("x > 4")[1] == pytest.approx(odds, rel=1e-3)
