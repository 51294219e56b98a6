"""Problems with known answers that break naive solvers, with default options."""

import warnings

import mpmath
import numpy as np
import pytest
from pytest import approx

import fpgpu as fp
from tests import dense

CELLS = 600


def test_sign_of_the_drift():
    assert fp.steady_state(fp.Problem(-1, 1, (0, 1)), cells=CELLS).mean == approx(
        0.343482, abs=1e-5
    )


def test_point_start():
    found = fp.solve(fp.Problem("-x", 1, (-5, 5), fp.Point(1)), [0, 1], cells=CELLS)
    assert found.mean[0] == approx(1, abs=1e-14)
    assert (found.mean[1], found.variance[1]) == approx((0.367879, 0.432332), abs=5e-4)


def test_forcing():
    found = fp.solve(fp.Problem("-x + sin(t)", 1, (-5, 5), fp.Point(0)), [np.pi], cells=CELLS)
    assert found.mean[0] == approx(0.521607, abs=5e-4)


def test_strong_drift():
    found = fp.steady_state(fp.Problem("-x", 0.05, (-3, 3)), cells=CELLS)
    assert found.variance == approx(0.00125, abs=1e-9)
    assert found.density.min() >= 0


@pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
def test_weak_noise(backend):
    sweep = {"sigma": [0.01, 0.05, 0.1]}
    found = fp.steady_state(
        fp.Problem("x - x^3", 1, (-3, 3)), cells=CELLS, sweep=sweep, backend=backend
    )
    assert found.expectation("x < 0") == approx(0.5, abs=1e-9)


def test_slow_escape():
    problem = fp.Problem("x - x^3", 0.3, (-2.5, 2.5), fp.Point(1))
    assert fp.relaxation_rates(problem, 1, cells=CELLS)[0] == approx(1.6053e-3, rel=1e-3)
    assert fp.solve(problem, [500], cells=CELLS).expectation("x < 0")[0] == approx(0.2753, abs=5e-4)


def test_spectrum():
    assert fp.relaxation_rates(fp.Problem("-x", 1, (-6, 6)), 3, cells=CELLS) == approx(
        [1, 2, 3], abs=2e-3
    )


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
def test_exit(backend, cycle):
    found = fp.first_passage(
        fp.Problem(1, 1, (-1, 1), fp.Point(0), boundary="absorbing"),
        cells=CELLS,
        backend=backend,
        cycle=cycle,
    )
    assert (*found.probability, found.mean_time) == approx((0.119203, 0.880797, 0.761594), abs=1e-4)


@pytest.mark.parametrize(
    ("calculus", "left"), [("Itô", 0.75), ("stratonovich", 0.630930), ("isothermal", 0.5)]
)
def test_noise_convention(calculus, left):
    found = fp.steady_state(fp.Problem(0, "1 + x/2", (-1, 1), calculus=calculus), cells=CELLS)
    assert found.expectation("x < 0") == approx(left, abs=1e-4)


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
def test_ring_with_a_current(cycle):
    found = fp.steady_state(
        fp.Problem("0.5 - sin(x)", 1, (0, 2 * np.pi), boundary="periodic"), cells=CELLS, cycle=cycle
    )
    assert found.current == approx(np.full(CELLS + 1, 0.027947), abs=1e-5)


def test_noise_that_vanishes_at_a_wall():
    problem = fp.Problem("0.25 - x", "sqrt(x)", (0, 8))
    found = fp.steady_state(problem, edges=8 * np.linspace(0, 1, 401) ** 3)
    assert (found.mean, found.variance) == approx((0.25, 0.125), abs=1e-3)
    assert fp.graded_edges((0, 8), 400, "left", 3) == approx(found.edges)
    with pytest.warns(fp.AccuracyWarning, match="graded"):
        fp.steady_state(problem, cells=400)


def test_fixation():
    problem = fp.Problem(0, "sqrt(x*(1 - x))", (0, 1), fp.Point(0.3), boundary="absorbing")
    found = fp.solve(problem, [1, 40], cells=CELLS)
    assert found.expectation(lambda x: x * (1 - x))[0] == approx(0.21 / np.e, abs=2e-4)
    assert found.absorbed[1] == approx([0.7, 0.3], abs=2e-4)


def test_drift_that_is_singular_at_a_wall():
    """The radius of a walk in three dimensions, confined by a spring."""
    assert fp.steady_state(fp.Problem("1/x - x", 1, (0, 6)), cells=CELLS).expectation(
        "x^2"
    ) == approx(1.5, abs=1e-4)


def test_drift_carries_mass_out_of_a_noiseless_region():
    problem = fp.Problem(
        1, "where(x > 0, 1, 0)", (-1, 1), fp.Point(-0.5), boundary=("reflecting", "absorbing")
    )
    with warnings.catch_warnings(action="ignore", category=fp.AccuracyWarning):
        # Half a unit of time to get there, and then the mean exit time with a sticky point at 0.
        assert 0.5 + 0.567 < fp.first_passage(problem, cells=CELLS).mean_time < 0.5 + 1.01


def test_a_start_beside_an_absorbing_wall_keeps_its_odds():
    problem = fp.Problem(0, 1, (0, 1), fp.Point("z"), params={"z": 0.5}, boundary="absorbing")
    starts = np.array([0, 1e-4, 0.3, 1])
    assert fp.first_passage(problem, sweep={"z": starts}).probability[:, 1] == approx(
        starts, abs=1e-13
    )


def test_narrow_and_discontinuous_starts_are_exact_in_mass():
    def start(shape, **more):
        return (
            fp.solve(
                fp.Problem(0, 1, (0, 1), shape, normalize=False, **more), [0], cells=10
            ).density[0]
            / 10
        )

    assert start(fp.Gaussian(0.33, 1e-9)) == approx(np.eye(10)[3])
    assert start(fp.Uniform(0.15, 0.35)) == approx([0, 0.25, 0.5, 0.25, 0, 0, 0, 0, 0, 0])
    assert start(fp.Gaussian(0, 0.01), boundary="periodic")[[0, -1]] == approx([0.5, 0.5])
    assert start(np.arange(10.0)) == approx(np.arange(10) / 10)


def test_source_with_sinks():
    found = fp.steady_state(
        fp.Problem(0, 1, (0, 1), source=1, loss=2, boundary="absorbing"), cells=CELLS
    )
    assert found.density == approx((1 - np.cosh(2 * found.x - 1) / np.cosh(1)) / 2, abs=1e-6)
    assert found.absorbed.sum() + found.lost == approx(1, abs=1e-12)
    assert found.current[[0, -1]] == approx(found.absorbed * [-1, 1])


@pytest.mark.parametrize(
    ("problem", "why"),
    [
        (fp.Problem(0, 1, (0, 1), boundary="absorbing"), "drain all mass"),
        (fp.Problem(0, 1, (0, 1), loss=1), "drain all mass"),
        (fp.Problem(0, 1, (0, 1), source=1), "no sink"),
        (fp.Problem("sin(t)", 1, (0, 1)), "depend on t"),
        (fp.Problem("x - x^3", 0, (-2, 2)), "no single steady state"),
        (
            fp.Problem("sin(2*x)", 0, (0.1, "0.1 + 2*pi"), boundary="periodic"),
            "no single steady state",
        ),
        (fp.Problem("-x", 0, (-1, 1), source=1, boundary="absorbing"), "trapped"),
        (fp.Problem(("x - x^3", "-y"), (0, 1), ((-2, 2), (-2, 2))), "no single steady state"),
    ],
)
def test_says_why_there_is_no_steady_state(problem, why):
    with pytest.raises(fp.ProblemError, match=why):
        fp.steady_state(problem, cells=51)


@pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
@pytest.mark.parametrize("cells", [50, 51])
def test_steady_states_without_noise(cells):
    found = fp.steady_state(fp.Problem("-x", 1, (-1, 1)), sweep={"sigma": [0, 0.2]}, cells=cells)
    assert found.variance == approx([0, 0.02], abs=1e-3)
    ring = fp.steady_state(
        fp.Problem("2 + sin(x)", 0, (0, "2*pi"), boundary="periodic"), cells=cells
    )
    assert ring.current == approx(np.full(cells + 1, np.sqrt(3) / (2 * np.pi)))


@pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
@pytest.mark.parametrize("wall", ["reflecting", "absorbing", "periodic"])
def test_tiny_rates_match_high_precision(wall):
    problem = fp.Problem("sin(2*x) + 0.02", 0.24, ("-pi", "pi"), boundary=wall)
    edges = np.linspace(-np.pi, np.pi, 25)
    matrix = dense.generator(lambda x: np.sin(2 * x) + 0.02, 0.24, edges, wall)
    leak = np.where(np.isin(np.arange(24), [0, 23]) & (wall == "absorbing"), -matrix.sum(axis=0), 0)
    with mpmath.workdps(40):
        precise = mpmath.matrix(matrix - np.diag(np.diag(matrix)))
        for cell in range(24):
            precise[cell, cell] = -mpmath.fsum(precise[:, cell]) - leak[cell]
        expected = sorted(-float(each.real) for each in mpmath.eig(precise, right=False))
    expected = expected[wall != "absorbing" :][:3]
    assert expected[0] < 1e-12
    assert fp.relaxation_rates(problem, 3, cells=24) == approx(expected, rel=1e-7, abs=0)


def test_rates_on_a_ring_come_in_pairs():
    found = fp.relaxation_rates(fp.Problem(2, 1, (0, "2*pi"), boundary="periodic"), 4)
    assert found == approx([0.5, 0.5, 2, 2], rel=2e-3)


def test_rates_on_a_ring_with_a_strong_drift_that_varies():
    """The k-th rate is (2πk)²·Var(T)/(2T³), for the time T of a turn, if noise is weak."""
    problem = fp.Problem("5 + sin(2*x)", 0.15, (0, "2*pi"), boundary="periodic")
    speed = 5 + np.sin(np.linspace(0, 2 * np.pi, 100, endpoint=False))
    turn, variance = 2 * np.pi * np.mean([1 / speed, 0.15**2 / speed**3], axis=1)
    rate = 2 * np.pi**2 * variance / turn**3
    assert fp.relaxation_rates(problem, 3) == approx([rate, rate, 4 * rate], rel=5e-3)


def test_mean_escape_time_over_a_high_barrier(backend):
    problem = fp.Problem(
        "x - x^3", 0.1, (-2, 0.5), fp.Point(-1), boundary=("reflecting", "absorbing")
    )
    kramers = 2 * np.pi / np.sqrt(2) * np.exp(0.25 / 0.005)
    assert fp.first_passage(problem, cells=729, backend=backend).mean_time == approx(
        kramers, rel=0.02
    )
