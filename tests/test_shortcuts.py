"""The quick ways through a job give what the plain ones do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import quad

import fpgpu as fp
from fpgpu import backends
from fpgpu.grid.axes import Axis
from fpgpu.model.walls import walls_of

SPRING = fp.Problem("-x", 1, (-4, 4), fp.Gaussian(1, 0.3))
TIMES = np.arange(121) / 120


@pytest.mark.parametrize("cells", [7, 100])
@pytest.mark.parametrize("changes", [{}, {"boundary": "absorbing", "loss": "x^2", "sigma": 3}])
@pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
def test_a_long_series_of_moments_needs_no_densities(backend, cells, changes):
    options = {"dt": 1 / 120, "cells": cells, "sweep": {"sigma": [1, 2]}, "backend": backend}
    problem = SPRING.replace(**changes)
    few, whole = (fp.solve(problem, TIMES, keep=keep, **options) for keep in ("moments", "all"))
    for name in ("mass", "mean", "variance", "wall_mass", "absorbed", "lost", "least_density"):
        assert_allclose(getattr(few, name), getattr(whole, name), rtol=1e-10, err_msg=name)
    assert few.error_estimate == approx(whole.error_estimate, rel=0.3)
    assert (few.warnings == whole.warnings).all()


@pytest.mark.parametrize("times", [TIMES[1:], np.array([0.002, 0.01, 1])])
def test_the_error_is_measured_though_some_spans_are_too_short_to_thin(times):
    whole = fp.solve(SPRING, times, dt=1 / 120, keep="density")
    mean = np.exp(-times)[:, None]
    variance = 0.5 + (0.09 - 0.5) * mean**2
    truth = np.exp(-((whole.x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    error = (np.abs(whole.density - truth) @ np.diff(whole.edges)).max()
    estimate = fp.solve(SPRING, times, dt=1 / 120, keep="moments").error_estimate
    assert error / 2 < estimate < 2 * error


@pytest.mark.parametrize("tilt", [-0.5, 0.0, 1.5])
def test_a_rings_density_and_current_at_any_noise(backend, tilt):
    """Stratonovich's formula. The least noise is out of the range of plain products."""
    axis = Axis(np.linspace(0, 2 * np.pi, 2001), walls_of("periodic", 1)[0])
    diffusions = np.array([[1], [0.05], [0.004]])
    velocity = tilt + np.sin(axis.drift_points)[None]
    density, current = map(
        np.asarray, backends.load(backend).constant_flux(velocity, diffusions, axis)
    )
    assert density @ axis.widths == approx(1)
    for (noise,), found, flux in zip(diffusions, density, current, strict=True):
        at = axis.centres[found.argmax()]

        def weight(y, at=at, noise=noise):
            return np.exp(
                (np.cos(at + y) - np.cos(at) - tilt * y) / noise - max(-tilt, 0) * 2 * np.pi / noise
            )

        ahead = quad(
            weight, 0, 2 * np.pi, points=np.linspace(0, 2 * np.pi, 40), limit=500, epsabs=0
        )[0]
        turn = -np.expm1(-abs(tilt) * 2 * np.pi / noise) * np.sign(tilt)
        assert flux == approx(found.max() * noise * turn / ahead, rel=3e-3, abs=1e-14 * (not tilt))


def test_faces_of_many_steps_agree_with_the_reference():
    axis = Axis(np.linspace(0, 1, 101), walls_of("reflecting", 1)[0])
    roughness = np.geomspace(1e-12, 3, 700)[:, None, None]
    diffusion = np.exp(roughness * np.random.default_rng(0).normal(size=(700, 1, 102)))
    diffusion[0], diffusion[-1, 0, :3] = 1, 0
    found, expected = (
        backends.load(name).sampler.faces(np.ones((1, 2, 1)), diffusion, 0.5, axis)
        for name in ("numba", "numpy")
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(
            ours, np.broadcast_to(theirs, ours.shape), rtol=1e-14, atol=1e-13 * (ours is found[0])
        )
