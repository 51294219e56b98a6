"""The corrected flux, correlated noise and relaxation rates in the plane."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import fpgpu as fp
from fpgpu.linalg import fixed_point
from tests import dense

UNCHECKED = {"estimate_error": False}


def box(x, y=None):
    return (-x, x), (-(y or x), y or x)


def oscillator(force, damping, temperature, domain, initial=None, **rest):
    noise = (0, np.sqrt(2 * damping * temperature))
    return fp.Problem(("y", f"{force} - {damping}*y"), noise, domain, initial, **rest)


def gaussian(mean, covariance):
    (a, b), (_, c) = np.linalg.inv(covariance)
    return lambda x, y: np.exp(
        -(a * (x - mean[0]) ** 2 + c * (y - mean[1]) ** 2) / 2 - b * (x - mean[0]) * (y - mean[1])
    )


def linear(matrix, noise, mean, spread, time):
    """The density of dX = matrix X dt, with the noise's covariance, from a round Gaussian."""
    rest, flow = solve_continuous_lyapunov(matrix, -np.array(noise)), expm(np.array(matrix) * time)
    return gaussian(flow @ mean, rest + flow @ (spread**2 * np.eye(2) - rest) @ flow.T)


def l1_error(found, shape):
    volumes, exact = np.outer(*map(np.diff, found.edges)), shape(*np.ix_(found.x, found.y))
    assert found.density.min() >= 0 and found.mass == approx(1, abs=1e-12)
    return (np.abs(found.density - exact / (exact * volumes).sum()) * volumes).sum()


DUFFING = oscillator("x - x^3", 0.5, 0.25, box(2.5, 3))
HARMONIC = oscillator("-x", 0.1, 1, box(6), fp.Gaussian((2, 0), 0.5))
ROTATING = fp.Problem(("-x + 2*y", "-y - 2*x"), 1, box(5), fp.Gaussian((1, 0), 0.5))
CORRELATED = fp.Problem(("-x", "-2*y"), 1, box(4, 2.9), fp.Gaussian((1, 0), 0.4), correlation=0.9)


def boltzmann(x, y):
    return np.exp(-(y * y / 2 + x**4 / 4 - x * x / 2) / 0.25)


def test_duffing_at_rest():
    found = fp.steady_state(DUFFING, flux="corrected")
    assert l1_error(found, boltzmann) < min(found.error_estimate, 1e-4) and found.corrected
    along_x, along_y = found.current
    assert_allclose(along_x[122], found.y * found.density[121:123].mean(axis=0), rtol=0, atol=1e-4)
    divergence = np.diff(along_x, axis=0) / 5 + np.diff(along_y, axis=1) / 6
    assert np.abs(divergence).max() < 1e-7


@pytest.mark.parametrize(("flux", "order"), [("corrected", 3), ("chang-cooper", 1)])
def test_orders_without_noise_on_one_axis(flux, order):
    counts = np.array([60, 90, 135])
    found = [fp.steady_state(DUFFING, cells=int(n), flux=flux, **UNCHECKED) for n in counts]
    errors = [l1_error(each, boltzmann) for each in found]
    assert dense.fitted_order(1 / counts, errors) == approx(order, abs=0.2)


@pytest.mark.parametrize("accuracy", [5e-3, 2e-3])
def test_a_lightly_damped_oscillator_in_time(accuracy):
    found = fp.solve(HARMONIC, [3], cells=81, accuracy=accuracy)
    exact = linear([[0, 1], [-1, -0.1]], np.diag([0, 0.2]), [2, 0], 0.5, 3)
    assert l1_error(found, exact) < found.error_estimate < accuracy


def test_the_weight_of_a_shallow_well():
    temperature = 0.0110339
    found = fp.steady_state(oscillator("x - x^3 + 0.03", 0.5, temperature, box(1.6, 1)))

    def weight(lo, hi):
        return quad(lambda x: np.exp((x * x / 2 - x**4 / 4 + 0.03 * x) / temperature), lo, hi)[0]

    assert found.expectation("x < 0") == approx(weight(-1.6, 0) / weight(-1.6, 1.6), rel=5e-3)


def test_a_pendulum_on_a_ring():
    domain = (-np.pi, np.pi), (-4, 4)
    problem = oscillator("-sin(x)", 0.5, 0.5, domain, boundary=("periodic", "reflecting"))
    found = fp.steady_state(problem, cells=(63, 60))
    assert l1_error(found, lambda x, y: np.exp(2 * np.cos(x) - y * y)) < 2e-4


def test_an_infinite_plane():
    found = fp.steady_state(oscillator("-x", 0.1, 1, box(np.inf)), cells=90)
    assert found.covariance == approx(np.eye(2), abs=1e-3)


def test_exit_times_beside_absorbing_walls_are_of_second_order():
    """Without noise in x, the time to reach x = 1 is known: what survives in y arrives at once."""
    problem = fp.Problem(
        (1, 0), (0, 1), ((-1, 1), (-1, 1)), "exp(-50*x^2)*cos(pi*y/2)", boundary="absorbing"
    )
    rate, counts = np.pi**2 / 8, np.array([60, 120, 240])
    arriving = np.exp(-rate + rate**2 / 200)
    found = [fp.first_passage(problem, cells=(int(n), 400), **UNCHECKED) for n in counts]
    errors = [abs(each.probability[1] / arriving - 1) for each in found]
    assert errors[-1] < 1e-4 and errors[0] > 6 * errors[-1]
    assert found[-1].mean_time == approx((1 - arriving) / rate, rel=1e-4)


def test_auto_decides_for_each_member():
    options = {"cells": 90, "dt": 0.01}
    found = fp.solve(ROTATING, [0, 0.3], sweep={"sigma": [0.4, 2]}, **options)
    assert found.corrected.tolist() == [1, 0]
    for row, (sigma, flux) in enumerate([(0.4, "corrected"), (2, "auto")]):
        alone = fp.solve(ROTATING.replace(sigma=sigma), [0, 0.3], flux=flux, **options)
        assert_allclose(found.density[row], alone.density, rtol=0, atol=1e-12)
        assert_allclose(found.current[0][row], alone.current[0], rtol=0, atol=1e-11)


def test_the_plain_flux_stays_where_nothing_circulates():
    assert not fp.steady_state(fp.Problem(("x - x^3", "-y"), 0.2, box(2, 1)), cells=60).corrected


def test_a_jump_is_not_taken_for_second_order():
    problem = fp.Problem((1, 0), (0, 1), box(2), fp.Uniform((-1.5, -2), (-0.5, 2)))
    with pytest.warns(fp.AccuracyWarning):
        found = fp.solve(problem, [1], cells=(162, 18), dt=0.002)
    assert 0.5 < found.error_estimate / l1_error(found, lambda x, y: (abs(x) < 0.5) + 0 * y) < 2


def test_an_iteration_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(fixed_point, "_MOST_ITERATIONS", 2)
    with pytest.raises(fp.ConvergenceError, match="did not converge"):
        fp.steady_state(DUFFING, cells=45, flux="corrected")
    with pytest.warns(fp.AccuracyWarning, match="too coarse"):
        assert not fp.steady_state(DUFFING, cells=45).corrected


def test_a_check_that_fails_does_not_cost_the_answer():
    # The rate does not depend on the speed of turning, which the checking grid cannot follow.
    cycle = fp.Problem(("x*(1-x^2-y^2) - 30*y", "y*(1-x^2-y^2) + 30*x"), 0.2, box(2))
    with pytest.warns(fp.AccuracyWarning):
        assert fp.relaxation_rates(cycle, 1, flux="corrected") == approx([0.020911], rel=5e-3)


@pytest.mark.parametrize(
    "problem, walls",
    [
        (
            oscillator("0", 1, 1, ((0, 1), (-5, 5)), fp.Gaussian((0.5, 0), 0.2)),
            "left and the right",
        ),
        (fp.Problem(("-x", 1), (1, 0), box(3, 1), fp.Gaussian((0, 0.5), 0.2)), "top"),
        (fp.Problem(-1, 0, (0, 1), fp.Gaussian(0.5, 0.1)), "left"),
    ],
)
def test_a_heap_on_a_wall_without_noise_is_named(problem, walls):
    with pytest.warns(fp.AccuracyWarning, match=f"heaps on the {walls} wall, which has no noise"):
        fp.solve(problem, [1], cells=27, dt=0.05)


def test_a_layer_with_noise_is_no_heap():
    with pytest.warns(fp.AccuracyWarning) as caught:
        fp.solve(fp.Problem(-1, 0.05, (0, 1), fp.Gaussian(0.5, 0.1)), [1], cells=27, dt=0.05)
    assert "heaps" not in str(caught[0].message)


def estimate_over_error(correlation, allowed, sigma=1):
    found = fp.steady_state(
        CORRELATED.replace(correlation=correlation, sigma=sigma), flux="corrected"
    )
    error = l1_error(found, gaussian([0, 0], [[1 / 2, correlation / 3], [correlation / 3, 1 / 4]]))
    assert error < allowed and found.error_estimate > error / 2
    return found.error_estimate / error


def test_correlated_noise_at_rest():
    assert estimate_over_error(0.9, 1e-3) < 2


def test_fully_correlated_noise_at_rest():
    """With no noise along one diagonal the iteration wanders, and rounding decides where it stops.

    Each run must be accurate and must not understate its error. That the estimate is also under
    twice the error is asked of the median of three runs that differ by rounding.
    """
    ratios = [estimate_over_error(-1, 5e-3, 1 + nudge) for nudge in (0, 1e-13)]
    if max(ratios) >= 2:  # Otherwise the median is below 2 whatever the third run gives.
        ratios.append(estimate_over_error(-1, 5e-3, 1 + 2e-13))
    assert np.median(ratios) < 2


@pytest.mark.parametrize("dt", [None, 0.5])
def test_a_correlation_that_varies_in_time(dt):
    problem = CORRELATED.replace(correlation="r*tanh(t)", params={"r": 0})
    found = fp.solve(problem, [6], cells=60, dt=dt, sweep={"r": [-0.8, 0.5]}, **UNCHECKED)
    exact = solve_ivp(lambda t, c: np.tanh(t) - 3 * c, (0, 6), [0], rtol=1e-9).y[0, -1]
    assert found.covariance[:, 0, 0, 1] == approx(np.array([-0.8, 0.5]) * exact, rel=2e-3)
    assert found.density.min() >= 0


@pytest.mark.parametrize(
    ("calculus", "extra"),
    [
        ("ito", (0, 0)),
        ("stratonovich", ("r*b*0.3*cos(y)/2", "-r*a*0.2*sin(x)/2")),
        (
            "isothermal",
            ("r*b*0.3*cos(y)/2 - a*b*0.2*sin(x + y)", "-r*a*0.1*sin(x) - a*b*0.2*sin(x + y)"),
        ),
    ],
)
def test_the_three_readings_on_a_torus(calculus, extra):
    """Each drift makes exp(cos x + sin y) a steady state with no flux."""
    parts = {"a": "(1 + 0.3*sin(y))", "b": "(1 + 0.2*cos(x))", "r": "(0.3 + 0.4*cos(x + y))"}
    ito = (
        "-a^2*sin(x)/2 + r*a*b*cos(y)/2 + r*b*0.3*cos(y)/2 - a*b*0.2*sin(x + y)",
        "b^2*cos(y)/2 - r*a*b*sin(x)/2 - r*a*0.1*sin(x) - a*b*0.2*sin(x + y)",
    )
    drift = [f"{own} - ({added})" for own, added in zip(ito, extra, strict=True)]
    for name, text in parts.items():
        drift = [each.replace(name, text) for each in drift]
    problem = fp.Problem(
        drift,
        (parts["a"], parts["b"]),
        box(np.pi),
        boundary="periodic",
        calculus=calculus,
        correlation=parts["r"],
    )
    errors = [
        l1_error(
            fp.steady_state(problem, cells=n, **UNCHECKED),
            lambda x, y: np.exp(np.cos(x) + np.sin(y)),
        )
        for n in (30, 90)
    ]
    assert errors[1] < 1e-3 and errors[0] / errors[1] == approx(9, rel=0.2)


@pytest.mark.parametrize("wall", ["absorbing", fp.Held(1), fp.Reactive(1)])
def test_correlation_beside_open_walls(wall):
    """u = g(x)·(2 + cos y), whose source follows from the equation, where g suits the walls."""
    # With rate 1, the flux −(u_x + ρ u_y)/2 through the walls of the last case needs u_y = 0 there.
    offset = {"absorbing": 0, fp.Held(1): 1, fp.Reactive(1): 0}[wall]
    if wall == fp.Reactive(1):
        exact = "(2 - x^2) + (1 - x^2)^2*cos(y)"
        source = "1 - (6*x^2 - 2)*cos(y) + (1 - x^2)^2*cos(y)/2 - 0.6*4*x*(1 - x^2)*sin(y)"
    else:
        exact = f"{offset} + (1 - x^2)*(2 + cos(y))"
        source = "2 + cos(y) + (1 - x^2)*cos(y)/2 - 0.6*2*x*sin(y)"
    domain, walls = ((-1, 1), (-np.pi, np.pi)), (wall, "periodic")
    problem = fp.Problem((0, 0), 1, domain, source=source, boundary=walls, correlation=0.6)
    errors = []
    for cells in (30, 90):
        found = fp.steady_state(problem, cells=cells, **UNCHECKED)
        truth = fp.Problem((0, 0), 1, domain, exact, normalize=False)
        errors.append(np.abs(found.density - fp.solve(truth, [0], cells=cells).density[0]).mean())
        assert found.absorbed.sum() == approx(found.added, rel=1e-9)
    assert errors[1] < 2e-3 and errors[0] / errors[1] > 7


@pytest.mark.parametrize(("xi", "top", "price"), [(0.3, 0.4, 7.615747), (0.6, 0.8, 6.961815)])
def test_heston_prices(xi, top, price):
    problem = fp.Problem(
        ("-y/2", "2*(0.04 - y)"),
        ("sqrt(y)", f"{xi}*sqrt(y)"),
        ((-1.5, 0.8), (0, top)),
        fp.Point(0, 0.04),
        correlation=-0.7,
    )
    edges = np.linspace(-1.5, 0.8, 244), top * np.linspace(0, 1, 163) ** 2
    found = fp.solve(problem, [1], edges=edges, tol=3e-3, **UNCHECKED)
    assert found.expectation("100*max(exp(x) - 1, 0)") == approx(price, abs=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CORRELATED.replace(correlation=1.2), "from -1 to 1"),
        (lambda: fp.steady_state(CORRELATED.replace(correlation="x")), "beyond ±1"),
        (lambda: fp.Problem(0, 1, (0, 1), correlation=0.5), "two noises"),
        (lambda: fp.steady_state(fp.Problem(0, 1, (0, 1)), flux="corrected"), "for the plane"),
        (lambda: fp.steady_state(DUFFING, flux="corected"), "corrected"),
        (lambda: fp.relaxation_rates(DUFFING, 25), "24"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(fp.ProblemError, match=message):
        make()


def test_a_stored_result_keeps_its_flux(tmp_path):
    found = fp.steady_state(CORRELATED, cells=30, keep="density", **UNCHECKED)
    found.save(tmp_path / "rest.nc")
    loaded = fp.load(tmp_path / "rest.nc")
    assert loaded.corrected and loaded.settings["flux"] == "auto"
    assert_allclose(loaded.current[0], found.current[0], rtol=0, atol=1e-14)
    assert (
        np.abs(np.diff(loaded.current[0], axis=0) / 8 + np.diff(loaded.current[1]) / 5.8).max()
        < 1e-5
    )


@pytest.mark.parametrize(
    ("problem", "rates"),
    [
        (HARMONIC, [0.05, 0.05, 0.1, 0.1]),
        (ROTATING, [1, 1, 2]),
        (CORRELATED, [1, 2, 2, 3]),
        (
            fp.Problem((0, 0), 1, box(0.5), boundary="absorbing"),
            np.pi**2 / 2 * np.array([2, 5, 5, 8]),
        ),
        (fp.Problem((3, 0), 1, box(np.pi), boundary="periodic"), [0.5] * 4),
    ],
)
def test_relaxation_rates(problem, rates):
    assert fp.relaxation_rates(problem, len(rates), cells=162) == approx(rates, rel=8e-3)


def test_tiny_rates():
    line = fp.Problem("x - x^3", 0.11, (-1.6, 1.6))
    plane = fp.Problem(("x - x^3", "-y"), 0.11, box(1.6, 0.5))
    options = UNCHECKED | {"count": 1}
    expected = fp.relaxation_rates(line, cells=90, **options)
    assert expected < 1e-18
    assert fp.relaxation_rates(plane, cells=(90, 30), **options) == approx(
        expected, rel=1e-6, abs=0
    )
    # Kramers' formula, whose own error is some percent at a barrier of 10 T
    hopping = fp.relaxation_rates(
        oscillator("x - x^3", 1, 0.025, box(1.6, 1)), cells=120, **options
    )
    assert hopping == approx(2**0.5 / np.pi * (1.25**0.5 - 0.5) * np.exp(-10), rel=0.05)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("correlation", [None, "0.5*cos(x*t)"])
@pytest.mark.parametrize("walls", ["reflecting", "periodic", ("absorbing", "periodic")])
def test_backends_agree_with_numpy(fast_backend, walls, correlation, dtype):
    problem = fp.Problem(
        ("a*y", "-x"), ("0.5*(x > 0)", 1), box(2), "exp(-x^2 - y)", params={"a": 1}, boundary=walls
    ).replace(correlation=correlation)
    options = {"dt": 0.02, "cells": (19, 21), "sweep": {"a": [1, 9]}, "flux": "corrected"}
    found, expected = (
        fp.solve(problem, [0.06], backend=name, dtype=kind, **options, **UNCHECKED)
        for name, kind in ((fast_backend, dtype), ("numpy", "float64"))
    )
    allowed = 1e-9 if dtype == "float64" else 1e-4
    for name in ("density", "absorbed"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=allowed)


@pytest.mark.parametrize("walls", ["reflecting", "periodic"])
def test_a_block_at_rest_equals_its_members(backend, walls):
    problem = fp.Problem(
        ("sin(y) - sin(x)", "-sin(y)"), 1, box(np.pi), boundary=walls, correlation=0.3
    )
    options = {"cells": (18, 15), **UNCHECKED}
    found = fp.steady_state(problem, sweep={"sigma": [1.5, 3]}, backend=backend, **options)
    alone = fp.steady_state(problem.replace(sigma=3), cycle="exact", backend="numpy", **options)
    assert not found.direct.any()
    assert_allclose(found.density[1], alone.density, rtol=0, atol=1e-6)


def test_short_steps_take_one_factored_correction():
    options, problem = {"dt": 0.005, "cells": 120, **UNCHECKED}, ROTATING.replace(sigma=1.5)
    quick, exact = (fp.solve(problem, [0.5], cycle=c, **options) for c in ("auto", "exact"))
    assert not quick.corrected
    assert quick.cycles < 1.5 * quick.steps
    assert np.abs(quick.density - exact.density).sum() / 12**2 < 1e-5


def test_long_steps_from_a_point_fall_back_on_cycles():
    options = {"dt": 0.04, "cells": 120, "flux": "chang-cooper", **UNCHECKED}
    problem = ROTATING.replace(initial=fp.Point(1, 0))
    quick, exact = (fp.solve(problem, [1], cycle=c, **options) for c in ("auto", "exact"))
    assert quick.density.min() >= 0
    assert np.abs(quick.density - exact.density).sum() / 12**2 < 3e-5
