"""Drifts that are given by a potential or a free energy."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, interpolate

import fpgpu as fp
from tests.truths import ACCURACIES


@ACCURACIES
def test_a_step(accuracy, rel):
    problem = fp.Problem(fp.Potential("2*(x > 0.3)", kT=1), "1 + x", (0, 1))
    found = fp.steady_state(problem, accuracy=accuracy).expectation("x < 0.3")
    assert found == approx(0.760004, rel=5e-3)  # The density is not smooth.


def test_a_table_on_a_ring(backend):
    x = np.linspace(0, 2 * np.pi, 51)
    energy = fp.Potential(fp.Table(x, 3 * np.cos(3 * x)), kT=1)
    problem = fp.Problem(energy, 1, (0, "2*pi"), boundary="periodic")
    found = fp.steady_state(problem, backend=backend).expectation("cos(3*x)")
    assert found == approx(-0.809985, rel=1e-3)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich", "isothermal"])
@pytest.mark.parametrize("energy", ["x^2/2", lambda x: x * x / 2])
def test_boltzmann_holds_for_any_noise(calculus, energy):
    problem = fp.Problem(fp.Potential(energy, kT=2), "1 + x^2/9", (-12, 12), calculus=calculus)
    assert fp.steady_state(problem).variance == approx(2, rel=1e-6)


def test_without_a_temperature_the_drift_is_minus_the_slope(backend):
    problem = fp.Problem("a*t - x", "1 + x^2/20", (-5, 5), fp.Gaussian(1, 0.3), params={"a": 1})
    options = {"sweep": {"a": [0, 2]}, "cells": 81, "dt": 0.05, "estimate_error": False}
    ours, plain = (
        fp.solve(each, [0.5], backend=backend, **options).density
        for each in (problem.replace(drift=fp.Potential("x^2/2 - a*t*x")), problem)
    )
    assert ours == approx(plain, abs=1e-9)


def test_a_crossing_time_from_a_noisy_file(command, tmp_path):
    x = np.linspace(-1.5, 1.5, 58)
    energy = 12 * (x * x - 1) ** 2 + np.random.default_rng(0).normal(0, 0.7, 58)
    np.savetxt(tmp_path / "fes.dat", np.c_[x, energy], header="! FIELDS cv file.free")
    (tmp_path / "a.toml").write_text("""
        [problem]
        drift = { potential = { table = "fes.dat", column = 1 }, kT = 2.494 }
        sigma = "sqrt(2*D)"
        params = { D = 0.3 }
        domain = [-1.5, 1]
        initial = { point = -1 }
        boundary = ["reflecting", "absorbing"]
        [solve]
        task = "first-passage"
    """)
    command("run a.toml --no-plot")
    fine = np.linspace(-1.5, 1, 50_001)
    weight = np.exp(-interpolate.PchipInterpolator(x, energy)(fine) / 2.494)
    flux = integrate.cumulative_trapezoid(weight, fine, initial=0) / weight / 0.3
    assert fp.load("a.nc").mean_time == approx(np.trapezoid(flux * (fine > -1), fine), rel=5e-3)


@pytest.mark.parametrize("temperature", [0, -1, "-1", "x"])
def test_a_bad_temperature(temperature):
    with pytest.raises(fp.ProblemError, match="kT"):
        fp.steady_state(fp.Problem(fp.Potential("x^2", kT=temperature), 1, (-1, 1)))
