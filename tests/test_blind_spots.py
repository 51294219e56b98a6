"""Two levels that share a blind spot agree. Each test here has the value that they would miss."""

import numpy as np
import pytest
from numpy import inf
from pytest import approx
from scipy import integrate, stats

import fpgpu as fp
from fpgpu.accuracy import levels

RIGHT = ("reflecting", "absorbing")


@pytest.mark.parametrize(
    ("domain", "rates"), [((-5, 5), [1, 2, 3]), ((0, 5), [2, 4, 6])], ids=["inside", "on a wall"]
)
def test_rates_with_weak_noise(domain, rates, backend):
    assert fp.relaxation_rates(fp.Problem("-x", 0.01, domain), 3, backend=backend) == approx(
        rates, rel=5e-3
    )


@pytest.mark.parametrize("plane", [False, True])
def test_a_fixed_grid_that_misses_the_noise_warns(plane):
    problem = (
        fp.Problem(("-x", "-10*y"), 0.01, ((-5, 5), (-0.012, 0.012)))
        if plane
        else fp.Problem("-x", 0.01, (-5, 5))
    )
    with pytest.warns(fp.AccuracyWarning, match="too coarse for rates"):
        fp.relaxation_rates(problem, 1, cells=(45, 45) if plane else 45, flux="chang-cooper")


@pytest.mark.parametrize(("drift", "domain"), [("x*(1 - x)", (0, inf)), ("x*(1 + x)", (-8, 0))])
def test_a_natural_boundary_has_no_mode_of_its_own(drift, domain):
    n = np.arange(1, 3)
    rates = fp.relaxation_rates(fp.Problem(drift, "0.5*x", domain), 2)
    assert rates == approx(n * 0.875 - n**2 / 8, rel=5e-3)


def test_a_start_beside_the_wall():
    walk = fp.Problem(-1e-3, 1, (0, inf), fp.Point(1), boundary="absorbing")
    assert fp.first_passage(walk).mean_time == approx(1000, rel=5e-3)


def test_a_wall_that_is_only_just_reached():
    problem = fp.Problem(0, "x^0.9", (0, 2), fp.Point(1), boundary="absorbing")
    assert fp.first_passage(problem).mean_time == approx(12.5 * (1 - 2**0.2 / 2), rel=5e-3)


def test_a_dip_in_the_noise():
    x = [0, 0.499, 0.5, 0.501, 1]
    noise = [1, 1, 0.01, 1, 1]
    problem = fp.Problem(
        0, fp.Table(x, noise), (0, 1), fp.Point(0), boundary=RIGHT, calculus="isothermal"
    )
    truth = integrate.quad(lambda y: 2 * y / np.interp(y, x, noise) ** 2, 0, 1, points=x[1:-1])[0]
    assert fp.first_passage(problem).mean_time == approx(truth, rel=5e-3)


def test_terms_of_the_error_that_cancel_on_the_first_level():
    drift = "-0.244*(1.416 + 6.608*x^3 - 10.3*sin(1.25*x + 3.62))"
    problem = fp.Problem(drift, np.sqrt(0.488), (-1.6, 2.01), fp.Point(0.42), boundary=RIGHT)
    x = np.linspace(-1.6, 2.01, 361_001)
    energy = 1.416 * x + 1.652 * x**4 + 8.24 * np.cos(1.25 * x + 3.62)
    inner = integrate.cumulative_trapezoid(np.exp(-energy), x, initial=0)
    truth = integrate.trapezoid((np.exp(energy) * inner)[202_000:], x[202_000:]) / 0.244
    assert fp.first_passage(problem, accuracy=1e-4).mean_time == approx(truth, rel=1e-4)


def test_terms_that_cancel_after_extrapolation():
    slope = "-0.0975 + 7.412*x^3 - 17.052*sin(1.16*x + 3.63) - 24.5927*sin(5.66*x + 3.14)"
    problem = fp.Problem(f"-({slope})", np.sqrt(2), (-2.73, 2.87), fp.Point(0.39), boundary=RIGHT)
    x = np.linspace(-2.73, 2.87, 2_800_001)
    waves = 14.7 * np.cos(1.16 * x + 3.63) + 4.345 * np.cos(5.66 * x + 3.14)
    energy = -0.0975 * x + 1.853 * x**4 + waves
    inner = integrate.cumulative_trapezoid(np.exp(-energy), x, initial=0)
    truth = integrate.trapezoid((np.exp(energy) * inner)[1_560_000:], x[1_560_000:])
    assert fp.first_passage(problem, accuracy=1e-5).mean_time == approx(truth, rel=1e-5)


def test_an_early_level_does_not_spoil_the_extrapolation():
    problem = fp.Problem(0, np.sqrt(2), (-10, 10), source=fp.Point(0.3), loss=4)
    found = fp.steady_state(problem, accuracy=1e-8)
    truth = np.exp(-2 * np.abs(found.x - 0.3)) / 4
    assert np.abs(found.density - truth) @ np.diff(found.edges) / 0.25 < 2e-8


@pytest.mark.parametrize("start", np.linspace(0.3, 0.4, 5))
def test_a_point_on_stretched_cells_keeps_its_mean(start):
    problem = fp.Problem("-0.02 - 1.16*x", 0.386, (-inf, inf), fp.Point(start))
    times = np.array([0.0726, 0.1485])
    truth = (start + 0.02 / 1.16) * np.exp(-1.16 * times) - 0.02 / 1.16
    assert fp.solve(problem, times, accuracy=1e-6).mean == approx(truth, abs=1e-7)


def test_a_layer_behind_a_moving_wall():
    problem = fp.Problem(-1, 0.2, ("0.4*t", inf), fp.Point(1.8), boundary="absorbing")
    found = fp.solve(problem, [1.8], accuracy=1e-4)
    spread = 0.2 * np.sqrt(1.8)

    def truth(x):
        y = np.maximum(x - 0.72, 0)
        return stats.norm.pdf(y, 1.8 - 1.4 * 1.8, spread) * -np.expm1(-3.6 * y / spread**2)

    widths = np.diff(found.edges)
    means = truth(found.edges[:-1, None] + widths[:, None] * (np.arange(500) + 0.5) / 500).mean(1)
    expected = means if found.cell_means[0] else truth(found.x)
    assert np.abs(found.density[0] - expected) @ widths < 1e-4 * found.mass[0]


@pytest.mark.parametrize("accuracy", [None, 1e-4])
def test_expectations_across_a_jump(accuracy):
    step = fp.steady_state(
        fp.Problem(fp.Potential("5*(x > 0.3)", kT=1), 1, (0, 1)), accuracy=accuracy
    )
    assert step.expectation("x > 0.3") == approx(0.7 / (0.3 * np.exp(5) + 0.7), rel=2e-3)
    layers = fp.Problem(0, "where(x < 0.37, 1, 0.1)", (0, 1), calculus="stratonovich")
    assert fp.steady_state(layers).expectation("x < 0.37") == approx(0.37 / 6.67, rel=2e-3)


def test_a_noise_that_changes_sign():
    found = fp.solve(fp.Problem("-0.1*x", "0.5*x", (-30, 40), fp.Point(1)), [2])
    assert found.mean == approx(np.exp(-0.2), rel=5e-3)


def test_steps_that_stall_in_float32_go_on_in_float64(monkeypatch):
    from fpgpu.solvers.over_time import halving

    def noisy(job, context, equation, time_grid, take_steps=halving.take_steps):
        answer = take_steps(job, context, equation, time_grid)
        if job.method.dtype == np.float32:
            density = next(each for each in answer if each.name == "density")
            answer[density] *= 1 + 3e-4 * (-1) ** time_grid.steps.bit_length()
        return answer

    monkeypatch.setattr(halving, "take_steps", noisy)
    spring = fp.Problem("-x", 1, (-5, 5), fp.Point(1))
    found = fp.solve(spring, [1], scheme="bdf2", dtype="float32", tol=1e-5)
    assert found.mean == approx(np.exp(-1), rel=5e-3)


def test_refining_stops_when_it_cannot_arrive(monkeypatch):
    monkeypatch.setitem(levels.limits.REFINED_WORK, 1, 2e7)
    ring = fp.Problem(1, 0.001, (0, 1), fp.Gaussian(0.5, 0.003), boundary="periodic")

    def finest():
        with pytest.warns(fp.AccuracyWarning, match="finest grid"):
            return fp.solve(ring, [1], accuracy=1e-4).refinement

    stopped = finest()
    monkeypatch.setattr(levels.Level, "_is_last_but_one", False)
    assert stopped < finest()


def test_the_edges_of_a_flat_start():
    found = fp.solve(fp.Problem(0, 1, (-6, 6), fp.Uniform(-0.3, 0.7)), [0.5], accuracy=1e-5)
    law = stats.norm(0, np.sqrt(0.5))
    truth = law.cdf(found.x + 0.3) - law.cdf(found.x - 0.7)
    assert np.abs(found.density[0] - truth) @ np.diff(found.edges) < 1e-5


def test_an_error_of_first_order_is_removed_and_what_is_left_is_measured():
    found = fp.solve(fp.Problem("u/2", np.sqrt(0.2), (-3, 4), fp.Point(0)), [1], accuracy=1e-4)
    x = np.linspace(-3, 4, 70_001)
    z = x / np.sqrt(0.4)
    hump = np.exp(-z * z) / (1 / np.expm1(5) + stats.norm.sf(z * np.sqrt(2)))
    assert found.mean == approx(np.average(x, weights=hump), abs=5e-5)
    assert found.refinement <= 4


def test_cell_means_are_as_accurate_as_the_level_that_gave_them():
    problem = fp.Problem("0.735 - 0.737*x", "1.3*sqrt(x)", (0, inf), fp.Point(0.235))
    found = fp.solve(problem, [4.5, 9.1], accuracy=1e-5)
    scale = 1.69 * -np.expm1(-0.737 * 9.1) / (4 * 0.737)
    law = stats.ncx2(4 * 0.735 / 1.69, 0.235 * np.exp(-0.737 * 9.1) / scale, scale=scale)
    masses = found.density[1] * np.diff(found.edges)
    assert found.cell_means[1]
    assert np.abs(masses - np.diff(law.cdf(found.edges))).sum() < 1e-5
