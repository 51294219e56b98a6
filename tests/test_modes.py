"""Eigenfunctions and quasi-stationary densities, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp

LINE = (-np.inf, np.inf)
at_both_accuracies = pytest.mark.parametrize("accuracy", [5e-3, 1e-6])
HALF = fp.Problem("-x", 1, (0, np.inf), boundary="absorbing")


def products(slow):
    volumes = np.diff(slow.edges) if slow.y is None else np.outer(*map(np.diff, slow.edges))
    count = len(slow.rates)
    return slow.observable.reshape(count, -1) @ (slow.density * volumes).reshape(count, -1).T


@at_both_accuracies
def test_a_spring_beside_an_absorbing_wall(accuracy, backend):
    slow = fp.modes(HALF, 3, accuracy=accuracy, backend=backend)
    assert_allclose(slow.rates, [1, 3, 5], accuracy)
    assert not slow.frequencies.any() and slow.density.dtype == float
    x = slow.x
    for found, hermite in zip(slow.density, (x, 2 * x**3 - 3 * x), strict=False):
        exact = hermite * np.exp(-x * x)
        exact *= np.sign(exact @ found) / (np.abs(exact) @ np.diff(slow.edges))
        assert np.abs(found - exact) @ np.diff(slow.edges) < accuracy
    bulk = x < 2
    assert_allclose(slow.observable[0, bulk], 2 * x[bulk] / np.pi**0.5, max(accuracy, 1e-3))
    assert_allclose(products(slow), np.eye(3), atol=2e-3)


@at_both_accuracies
def test_its_survivors(accuracy, backend):
    left = fp.steady_state(HALF, surviving=True, accuracy=accuracy, backend=backend)
    assert_allclose([left.mass, left.mean, left.outflow[0]], [1, np.pi**0.5 / 2, 1], accuracy)
    assert np.abs(left.density - 2 * left.x * np.exp(-(left.x**2))) @ np.diff(left.edges) < accuracy
    assert_allclose(left.current[0], -1, 5e-3)


def test_survivors_of_a_closed_problem_and_of_a_large_loss():
    spring = fp.Problem("-x", 1, (-6, 6), loss="k", params={"k": 0})
    left = fp.steady_state(spring, surviving=True, sweep={"k": [0, 1e4]})
    assert_allclose([left.variance, left.lost], [[0.5, 0.5], [0, 1e4]], 1e-6)


def test_survivors_in_the_plane():
    square = fp.Problem((0, 0), 1, ((0, "pi"), (0, "pi")), boundary="absorbing")
    assert_allclose(fp.steady_state(square, surviving=True).outflow, 0.25, 1e-3)


def test_a_tiny_rate_has_the_committor_for_its_observable():
    well = fp.Problem("x - x^3", 0.1, (-2, 2))
    slow = fp.modes(well, 1)
    assert slow.rates[0] < 1e-20
    assert_allclose(slow.observable[0, [30, -31]], [-1, 1], 1e-3)


@pytest.mark.parametrize("count", [2, 3])
def test_twin_wells_whose_rates_are_the_same_to_rounding(count):
    slow = fp.modes(fp.Problem("sign(x) - x", 0.15, (-2, 2)), count)
    assert_allclose(slow.rates[1:], 1, 5e-3)
    assert_allclose(products(slow), np.eye(count), atol=5e-3)


@at_both_accuracies
def test_waves_on_a_ring(accuracy):
    ring = fp.Problem("a", 1, (0, "2*pi"), boundary="periodic", params={"a": 0})
    slow = fp.modes(ring, 3, sweep={"a": [0, 1]}, accuracy=accuracy)
    assert_allclose(slow.rates, [[0.5, 0.5, 2]] * 2, accuracy)
    assert_allclose(slow.frequencies, [[0, 0, 0], [1, -1, 2]], accuracy)
    wave = slow.density[1, 0]  # It travels with the drift.
    assert_allclose(wave / wave[0], np.exp(1j * (slow.x - slow.x[0])), accuracy)
    assert_allclose(slow.density[1, 1], wave.conj())


def test_a_rotating_flow():
    slow = fp.modes(fp.Problem(("-x + 2*y", "-y - 2*x"), 1, (LINE, LINE)), 2)
    assert_allclose([slow.rates, slow.frequencies], [[1, 1], [2, -2]], 5e-3)
    assert_allclose(products(slow), np.eye(2), atol=5e-3)


def test_a_count_that_cuts_through_a_repeated_rate():
    slow = fp.modes(fp.Problem(("-x", "-y"), 1, ((-5, 5), (-5, 5))), 3)
    assert_allclose(slow.rates, [1, 1, 2], 5e-3)
    assert_allclose(products(slow), np.eye(3), atol=5e-3)


@at_both_accuracies
def test_growth_and_resets(accuracy):
    spring = fp.Problem("-x", 1, LINE)
    selected = spring.replace(loss="-x")
    assert_allclose(fp.modes(selected, 2, accuracy=accuracy).rates, [-0.5, 0.5], accuracy)
    left = fp.steady_state(selected, surviving=True, accuracy=accuracy)
    assert_allclose([left.mean, left.lost], [0.5, -0.5], accuracy)
    reset = spring.replace(jumps=fp.Jumps(2, to=1))
    assert_allclose(fp.modes(reset, 2, accuracy=accuracy).rates, [3, 4], accuracy)


def test_walls_that_are_swept():
    box = fp.Problem(0, "sqrt(2)", (0, "a"), boundary="absorbing", params={"a": 1})
    slow = fp.modes(box, 1, sweep={"a": [2, 3]})
    for a, rate, density in zip((2, 3), slow.rates, slow.density, strict=True):
        assert_allclose(rate, (np.pi / a) ** 2, 1e-3)
        assert_allclose(
            density[0], np.pi / 2 / a * np.sin(np.pi * slow.x / a) * (slow.x < a), atol=1e-3
        )


def test_survivors_need_a_linear_problem_that_nothing_feeds():
    for changes, words in (({"source": 1}, "nothing replaces"), ({"loss": "u"}, "linear")):
        with pytest.raises(fp.ProblemError, match=words):
            fp.steady_state(HALF.replace(**changes), surviving=True)
