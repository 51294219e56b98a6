"""Narrow packets are solved in a frame that follows them."""

import numpy as np
import pytest
from numpy import inf
from pytest import approx
from scipy import integrate, stats

import fpgpu as fp
from fpgpu.run import following

LINE = (-inf, inf)
pytestmark = pytest.mark.filterwarnings("ignore::fpgpu.ResolutionWarning")


def assert_normal(solution, mean, spread, accuracy=5e-3):
    widths = np.diff(solution.edges)
    law = stats.norm(mean, spread)
    truth = (
        np.diff(law.cdf(solution.edges)) / widths
        if solution.cell_means[-1]
        else law.pdf(solution.x)
    )
    assert np.abs(solution.density[-1] - truth) @ widths < accuracy
    assert solution.mean[-1] == approx(mean, abs=accuracy * spread)
    assert np.sqrt(solution.variance[-1]) == approx(spread, rel=accuracy)


@pytest.mark.parametrize("drift", [1, "1 + 0*mean(x)", lambda x: 1 + 0 * x, fp.Potential("-x")])
def test_a_packet_that_travels_a_thousand_widths(drift):
    assert_normal(fp.solve(fp.Problem(drift, 0.01, LINE, fp.Point(0)), [0, 100]), 100, 0.1)


@pytest.mark.parametrize("accuracy", [5e-3, 1e-6])
def test_weak_noise_in_a_box(accuracy, backend):
    problem = fp.Problem("-x", 0.01, (-1, 3), fp.Point(2))
    solution = fp.solve(problem, [1], accuracy=accuracy, backend=backend)
    assert_normal(solution, 2 / np.e, 0.01 * np.sqrt(-np.expm1(-2) / 2), accuracy)
    assert solution.wall_mass == approx(0)
    assert solution.current.max() < 1e-9


def test_an_unstable_point():
    solution = fp.solve(fp.Problem("x", 1, LINE, fp.Point(0.5)), [10])
    assert_normal(solution, 0.5 * np.exp(10), np.sqrt(np.expm1(20) / 2))


def test_a_delayed_bifurcation():
    solution = fp.solve(fp.Problem("(t - 4)*x", 1e-3, LINE, fp.Point(0)), [8])
    variance = 1e-6 * integrate.quad(lambda s: np.exp(16 - (s - 4) ** 2), 0, 8)[0]
    assert_normal(solution, 0, np.sqrt(variance))


def test_the_frame_stops_at_a_wall():
    # A reflected walk from 0 is, at each time, distributed as the free walk's maximum so far.
    solution = fp.solve(fp.Problem(1, 0.02, (0, inf), fp.Point(0)), [30])
    assert_normal(solution, 30 + 0.02**2 / 2, 0.02 * np.sqrt(30))


def test_only_the_members_that_need_it_are_followed():
    sigma = np.array([0.002, 0.5])
    solution = fp.solve(
        fp.Problem("-x", 1, (-3, 4), fp.Point(2)), [1], sweep={"sigma": sigma}, keep="moments"
    )
    assert solution.variance[:, 0] == approx(sigma**2 * -np.expm1(-2) / 2, rel=1e-2)


def test_a_frame_that_loses_mass_is_widened(monkeypatch):
    monkeypatch.setattr(following, "_REACHES", (2.0, 10.0))
    solution = fp.solve(fp.Problem("-x", 0.01, (-1, 3), fp.Point(2)), [1])
    assert_normal(solution, 2 / np.e, 0.01 * np.sqrt(-np.expm1(-2) / 2))


def test_a_drift_that_jumps_in_time():
    solution = fp.solve(fp.Problem("-x + 3*(t > 1)", 0.005, LINE, fp.Point(2)), [2])
    mean = 2 * np.exp(-2) + 3 * (1 - np.exp(-1))
    assert_normal(solution, mean, 0.005 * np.sqrt(-np.expm1(-4) / 2))
