"""The estimator and the refining loop, on ladders whose error is known."""

import numpy as np
import pytest
from pytest import approx

from fpgpu.accuracy.estimate import correction, estimate
from fpgpu.accuracy.refine import refine

FACTORS = (9.0, 27.0, 81.0)


def ladder(error_of, rungs):
    """Romberg's last row for answers that err by `error_of(h)`, and the last two rows of gaps."""
    row, gaps = [], []
    for level in range(rungs):
        new = [np.array([[error_of(3.0**-level)]])]
        for factor, old in zip(FACTORS, row, strict=False):
            new.append(new[-1] + correction(new[-1], old, factor))
        earlier, gaps = gaps, [np.abs(a - b) for a, b in zip(new, row, strict=False)]
        row = new
    return row, gaps, earlier


def test_two_rungs_take_the_expected_factor():
    row, gaps, _ = ladder(lambda h: h**2, 2)
    assert estimate(gaps, expected=9.0).error == approx(row[0])


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_three_rungs_measure_the_order(order):
    row, gaps, earlier = ladder(lambda h: h**order, 3)
    assert estimate(gaps, earlier, FACTORS).error == approx(row[0])


@pytest.mark.parametrize("rungs", [3, 4, 5])
def test_extrapolation_is_credited_but_never_too_much(rungs):
    row, gaps, earlier = ladder(lambda h: h**2 + h**3 / 10 + h**4 / 10, rungs)
    errors = estimate(gaps, earlier, FACTORS)
    assert abs(row[-1]) <= errors.extrapolated < errors.error / 5


def test_extrapolation_is_not_credited_at_a_lower_order():
    _, gaps, earlier = ladder(lambda h: h, 4)
    errors = estimate(gaps, earlier, FACTORS)
    assert errors.extrapolated > errors.error


class Halving:
    def __init__(self, values, count=0):
        self.values, self.count = values, count

    def verdict(self):
        going = self.values > 1
        return going, None if going.all() else self.count

    def pieces(self, going):
        return np.array_split(np.flatnonzero(going), min(going.sum(), 2))

    def finer(self, rows):
        return Halving(self.values[rows] / 2, self.count + 1)


def test_each_member_climbs_as_far_as_it_needs():
    values = np.array([9, 0.5, 2, 100, 3])
    counts = np.full(5, -1)
    for rows, count in refine(Halving(values), 5):
        counts[rows] = count
    assert counts.tolist() == [4, 0, 1, 7, 2]


def test_a_gain_that_is_too_good_is_taken_for_chance():
    from fpgpu.accuracy.estimate import estimate

    # The two terms of this error nearly cancel in the last gap.
    errors = np.array([h**2 - 0.92 * h**3 for h in (3, 1, 1 / 3)])
    before, last = np.abs(np.diff(errors))[:, None]
    assert estimate([last], [before], [9.0]).error > abs(errors[-1])


def test_a_third_correction_that_is_not_due_counts_as_error():
    from fpgpu.accuracy.estimate import estimate

    # Once its first term is removed the answer is exact, but an early rung spoils the next column.
    gaps = np.array([[1e-3], [1e-12], [8e-5]])
    found = estimate(list(gaps), [9 * gaps[0], np.array([1e-3])], [9.0, 27.0, 81.0])
    assert found.extrapolated >= 1e-6
