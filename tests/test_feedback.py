"""Models that depend on their own density."""

import numpy as np
import pytest
from pytest import approx

import fpgpu as fp
from tests.truths import ACCURACIES, imbalance

MEAN_FIELD = fp.Problem("x - x^3 - (x - mean(x))", 0.5, (-4, 4), fp.Point(1))
KURAMOTO = fp.Problem(
    "2*(mean(sin(x))*cos(x) - mean(cos(x))*sin(x))", 1, ("-pi", "pi"), fp.Gaussian(0.4, 0.7),
    boundary="periodic",
)  # fmt: skip
POROUS = fp.Problem(0, "sqrt(2*u)", (-4, 4), "max(0.360562 - x^2/12, 0)")


@ACCURACIES
def test_a_phase_transition(accuracy, rel):
    found = fp.steady_state(MEAN_FIELD, sweep={"sigma": [0.5, 0.7, 0.8, 1]}, accuracy=accuracy)
    assert found.mean == approx([0.922454, 0.794674, 0.666138, 0], rel=rel, abs=1e-6)


def test_the_start_picks_the_state_also_near_the_transition():
    problem = MEAN_FIELD.replace(initial=fp.Gaussian("x0", 0.2), params={"x0": 0})
    means = fp.steady_state(problem, sweep={"sigma": [0.95, 0.96], "x0": [-1, 0.01]}).mean
    assert means[0, 0] == approx(-means[0, 1]) and means[0, 1] > 0.1
    assert means[1] == approx(0, abs=1e-6)


@ACCURACIES
def test_kuramoto(accuracy, rel):
    rest = fp.steady_state(KURAMOTO, accuracy=accuracy)
    order = rest.expectation("cos(x)") + 1j * rest.expectation("sin(x)")
    assert abs(order) == approx(0.831462, rel=rel)
    assert np.angle(order) == approx(0.4, abs=5e-3)


def test_a_porous_medium():
    run = fp.solve(POROUS, [1])
    assert run.variance == approx([1.373657], rel=5e-3)
    assert run.density.min() >= 0 and run.mass == approx(1, abs=1e-12)


@ACCURACIES
@pytest.mark.parametrize(("sign", "mass", "fugacity"), [(-1, 3, 0.251299), (1, 1, 3.241976)])
def test_fermions_and_bosons(accuracy, rel, sign, mass, fugacity):
    start = f"{mass}*exp(-x^2/8)/sqrt(8*pi)/erf(sqrt(8))"
    problem = fp.Problem(f"-x*(1 + {sign}*u)", "sqrt(2)", (-8, 8), start, normalize=False)
    rest = fp.steady_state(problem, accuracy=accuracy)
    exact = 1 / (fugacity * np.exp(rest.x**2 / 2) - sign)
    assert np.abs(rest.density - exact).sum() < rel * exact.sum()


def test_a_mean_field_is_second_order():
    """With the drift mean(x) − 2x, a Gaussian's mean decays as exp(−t)."""
    problem = fp.Problem("mean(x) - 2*x", 1, (-4, 5), fp.Gaussian(1, 0.5))
    steps, errors = np.array([20, 40, 80]), []
    for count in steps:
        run = fp.solve(problem, [1], cells=6 * count, dt=1 / count, estimate_error=False)
        exact = np.exp(-2 * (run.x - np.exp(-1)) ** 2) * np.sqrt(2 / np.pi)
        errors.append(np.abs(run.density[0] - exact).mean())
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == approx(2, abs=0.15)


def test_a_loss_that_grows_with_the_density():
    problem = fp.Problem(0, 1, (0, 1), fp.Uniform(0, 1), loss=lambda u: u)
    run = fp.solve(problem, [0, 1, 3])
    assert run.mass == approx(1 / (1 + run.t), rel=1e-3)
    assert imbalance(run) < 1e-12
    assert fp.steady_state(problem.replace(source=4)).mass == approx(2, rel=1e-6)


def test_a_parameter_named_u_keeps_its_meaning():
    problem = fp.Problem("u - x", 1, (-4, 8), params={"u": 2})
    assert fp.steady_state(problem).mean == approx(2)
    assert fp.relaxation_rates(problem, 1) == approx([1], rel=5e-3)


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"drift": "-x*(1 + u)", "loss": "mean(x^2)*u"}, {"sigma": "sqrt(0.1 + s*u + mean(x)^2)"}],
)
def test_backends_agree_and_results_are_stored(fast_backend, changes, cycle, tmp_path):
    problem = MEAN_FIELD.replace(sigma="s", params={"s": 1}, initial=fp.Gaussian(1, 0.5))
    problem = problem.replace(boundary="absorbing", domain=(-2, 2), **changes)
    options = {"times": [0, 0.2], "cells": 27, "dt": 0.02, "estimate_error": False}
    options |= {"sweep": {"s": [0.7, 1]}, "cycle": cycle}
    fp.run_batch(problem, tmp_path / "a.nc", backend=fast_backend, keep="density", **options)
    stored, reference = fp.load(tmp_path / "a.nc"), fp.solve(problem, backend="numpy", **options)
    for name in ("density", "outflow", "current", "lost"):
        assert getattr(stored, name) == approx(getattr(reference, name), rel=1e-7, abs=1e-7)
    assert imbalance(stored) < 1e-12


def test_rest_on_every_backend(backend):
    found = fp.steady_state(MEAN_FIELD, cells=54, estimate_error=False, backend=backend)
    assert found.mean == approx(0.922454, rel=5e-3)


def test_blowing_up_is_an_error():
    problem = fp.Problem("-x*(1 + u^3)", 1, (-4, 4), "20*exp(-x^2)", normalize=False)
    for ask in (lambda: fp.solve(problem, [2]), lambda: fp.steady_state(problem)):
        with pytest.raises(fp.ConvergenceError, match="blows up"):
            ask()


def test_never_settling_is_an_error():
    with pytest.raises(fp.ConvergenceError, match="never settles"):
        fp.steady_state(KURAMOTO.replace(drift="1 + " + KURAMOTO.drift), cells=81)


def test_refusals():
    with pytest.raises(fp.ProblemError, match=r"sigma is negative.*u = "):
        fp.solve(fp.Problem("-4*x", "1 - u", (-3, 3), fp.Gaussian(0, 0.3)), [1])
    with pytest.raises(fp.ProblemError, match="needs a linear equation"):
        fp.first_passage(MEAN_FIELD.replace(boundary="absorbing"))
    with pytest.raises(fp.ProblemError, match="needs a linear equation"):
        fp.relaxation_rates(POROUS, 1)
    with pytest.raises(fp.ProblemError, match="depends on the start"):
        fp.steady_state(MEAN_FIELD.replace(initial=None))
    with pytest.raises(fp.ProblemError, match="takes a mean"):
        MEAN_FIELD.replace(source="mean(x)")
