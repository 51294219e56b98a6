"""Steps that the solver chooses, and its estimate of the error."""

import math

import numpy as np
import pytest
from pytest import approx

import fpgpu as fp
from benchmarks import accuracy

WELL = fp.Problem("x - x^3", 0.5, (-3, 3), fp.Gaussian(0.3, 0.2))


def distance(a, b):
    return (np.abs(a.density - b.density) @ np.diff(a.edges)).max()


@pytest.mark.parametrize("name", accuracy.CLOSED_FORMS)
def test_errors_against_closed_forms(name):
    in_time, true, estimate = accuracy.measure(name)
    assert in_time <= 3 * accuracy.TOL
    # The steps' part is the error before their correction, and so only a bound.
    assert true / 3 <= estimate <= 3 * true + accuracy.TOL / 3


@pytest.mark.parametrize(("scheme", "tol"), [("bdf2", 1e-3), ("bdf2", 1e-7), ("bdf1", 1e-3)])
def test_error_stays_near_tol(scheme, tol):
    error = distance(
        fp.solve(WELL, [0.1, 2], tol=tol, scheme=scheme),
        fp.solve(WELL, [0.1, 2], dt=2e-6, cells=243),
    )
    assert tol / 30 < error < tol


def test_every_backend_picks_steps(backend):
    found, expected = (
        fp.solve(WELL, [0.5], cells=100, tol=1e-3, backend=name) for name in (backend, "numba")
    )
    assert found.steps == expected.steps
    assert distance(found, expected) < 1e-11


@pytest.mark.parametrize(("scheme", "factor"), [("bdf2", 1.5), ("auto", 2)])
def test_a_long_run_costs_little_more(scheme, factor):
    short, long = (fp.solve(WELL, times, scheme=scheme) for times in ([1, 10], [1, 10, 1e6]))
    assert long.steps < factor * short.steps  # The series needs a second pole.
    assert long.density[-1] == approx(fp.steady_state(WELL).density, abs=1e-6)
    assert fp.solve(WELL, [1e6], scheme=scheme).steps < short.steps


def test_a_member_stays_within_tol_of_its_own_solve():
    sigmas = np.geomspace(0.25, 1.5, 5)
    found = fp.solve(WELL, [0.3, 40], sweep={"sigma": sigmas})
    for density, sigma in zip(found.density, sigmas, strict=True):
        alone = fp.solve(WELL, [0.3, 40], sweep={"sigma": [sigma]})
        assert (np.abs(density - alone.density[0]) @ np.diff(found.edges)).max() < 1e-4


@pytest.mark.parametrize(
    ("source", "added"),
    [
        ("1e6*(abs(t - 37.3) < 5e-7)", 1),
        ("where((t > 37) & (t <= 37.001), 1000, 0)", 1),
        ("exp(-((t - 61.7)/1e-5)^2)/(1e-5*sqrt(pi))", 1),
        ("1000*(mod(t + 5, 10) < 1e-4)", 1),
        ("0.01*(1 + sin(t)) + 1e4*(abs(t - 3) < 1e-4)", 3 + 0.01 * (1 - math.cos(100))),
        ("(t >= 100) + (t > 50)/50", 1),
        (lambda t: 50.0 if 70 < t < 70.02 else 0.0, 1),
        (lambda x, t: 20 * np.exp(-(((t - 20) / 0.02) ** 2)) + 0 * x, 0.4 * math.sqrt(math.pi)),
    ],
)
def test_no_pulse_is_stepped_over(source, added):
    found = fp.solve(fp.Problem(0, 1, (0, 1), source=source), [100], cells=9)
    assert found.mass[0] == approx(added, rel=3e-4)


def test_each_member_gets_its_own_pulse():
    problem = fp.Problem(
        "100*(abs(t - when) < 0.005) - x", 1, (-6, 6), fp.Gaussian(0, 0.7), params={"when": 1}
    )
    when = np.array([8.1, 9, 9.77])
    assert fp.solve(problem, [10], cells=2187, sweep={"when": when}).mean[:, 0] == approx(
        np.exp(when - 10), rel=3e-3
    )


def test_a_fast_oscillation_is_followed():
    # Any steps that divide the run evenly into up to 64 parts would sample only zeros.
    omega = 128 * np.pi
    found = fp.solve(fp.Problem(0, 1, (0, 1), source=f"sin({omega}*t)^2"), [1], cells=9)
    assert found.mass[0] == approx(0.5, abs=2e-4)


@pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
def test_a_slowly_dying_wave_is_not_damped_away():
    problem = fp.Problem(5, 0.2, (0, "2*pi"), "1 + cos(x)", boundary="periodic")
    found = fp.solve(problem, [100], cells=2187, tol=1e-2)
    assert np.ptp(found.density) > 0.8 * np.exp(-2) / np.pi


def test_max_dt_caps_the_steps():
    assert fp.solve(WELL, [100], max_dt=0.01).steps >= 10_000
    assert fp.solve(WELL, [1], dt=0.01, max_dt=0.005).steps == 200


def test_outputs_are_hit_exactly():
    times = [0, 1e-9, 0.123, 0.1230001, 0.9]
    found = fp.solve(fp.Problem(0, 1, (0, 1), source=1), times, dt=0.05, cells=9)
    assert found.t.tolist() == times
    assert found.mass == approx(times, abs=1e-13)


@pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
@pytest.mark.parametrize("dt", [0.02, 0.0005])
@pytest.mark.parametrize("scheme", ["bdf1", "bdf2"])
@pytest.mark.parametrize("cells", [243, 400])
def test_the_estimate_covers_a_given_step(dt, scheme, cells):
    problem, exact = accuracy.CLOSED_FORMS["Ornstein–Uhlenbeck"]
    found = fp.solve(problem, [0.2, 1], dt=dt, scheme=scheme, cells=cells, estimate_error=True)
    assert 1 / 3 < found.error_estimate / accuracy.l1_error(found, exact) < 3


def test_the_estimate_at_rest():
    found = fp.steady_state(
        fp.Problem("x - x^3", 0.5, (-3, 3)), estimate_error=True, sweep={"sigma": [0.5, 1]}
    )
    exact = np.exp((found.x**2 - found.x**4 / 2) / np.array([[0.25], [1]]))
    true = np.abs(found.density * 6 / 243 - exact / exact.sum(axis=1, keepdims=True)).sum(axis=1)
    assert found.error_estimate == approx(true, rel=0.2)
    assert fp.steady_state(WELL, estimate_error=False).error_estimate is None
