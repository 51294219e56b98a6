"""Walls that react, reinject, hold or feed, and shaped sources, against closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, special

import fpgpu as fp
from tests.truths import ACCURACIES, imbalance

NEURON = fp.Problem(
    "mu - x", 0.5, (-3, 1), fp.Point(0), params={"mu": 0.8},
    boundary=("reflecting", fp.Reinjecting(at=0)),
)  # fmt: skip
HELD = fp.Problem(1, 1, (0, 1), boundary=(fp.Held(0), fp.Held(1)))


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
@pytest.mark.parametrize("upper", [False, True])
def test_a_reactive_wall_adds_its_own_delay(backend, cycle, upper):
    """From the reflecting wall of (0, 1), the mean time is 1/σ² + 1/rate."""
    walls = ("reflecting", fp.Reactive("k"))[:: 1 if upper else -1]
    problem = fp.Problem(0, 1, (0, 1), fp.Point(1 - upper), params={"k": 1}, boundary=walls)
    rates = np.array([0.5, 2, 1e6])
    found = fp.first_passage(problem, cells=81, sweep={"k": rates}, backend=backend, cycle=cycle)
    assert found.mean_time == approx(1 + 1 / rates, rel=1e-6)
    assert found.probability[:, int(upper)] == approx(1, abs=1e-7)


def test_a_wall_may_vary_in_time_and_is_stored(backend, tmp_path):
    """With quick mixing the density stays level, and decays at the wall's rate."""
    problem = fp.Problem(
        0, 100, (0, 1), fp.Uniform(0, 1), boundary=("reflecting", fp.Reactive("2*t"))
    )
    fp.run_batch(
        problem, tmp_path / "a.nc", times=[1], dt=0.005, cells=27, backend=backend, keep="density"
    )
    found = fp.load(tmp_path / "a.nc")
    assert found.mass == approx([np.exp(-1)], rel=2e-4)
    assert found.current[0, [0, -1]] == approx([0, 2 * np.exp(-1)], rel=2e-4)


def test_a_reactive_wall_in_the_plane(backend):
    walls = ("periodic", ("reflecting", fp.Reactive(2)))
    problem = fp.Problem((1, 0), 1, ((0, 1), (0, 1)), fp.Point(0.5, 0), boundary=walls)
    assert fp.first_passage(problem, cells=(30, 36), backend=backend).mean_time == approx(1.5)


@ACCURACIES
def test_known_answers(accuracy, rel):
    reactive = fp.Problem(0, 1, (0, 1), fp.Point(0), boundary=("reflecting", fp.Reactive(2)))
    assert fp.first_passage(reactive, accuracy=accuracy).mean_time == approx(1.5, rel=rel)

    firing = fp.steady_state(NEURON, accuracy=accuracy)
    assert firing.outflow == approx([0, 0.408433], rel=rel)
    assert firing.mass == approx(1, abs=1e-12)

    fed = fp.Problem(-1, 1, (0, 10), source=fp.Point(1), boundary=("absorbing", "reflecting"))
    rest = fp.steady_state(fed, accuracy=accuracy)
    assert [rest.mass, rest.mean] == approx([1, 1], rel=rel)

    held = fp.steady_state(HELD, accuracy=accuracy)
    assert held.density == approx(np.expm1(2 * held.x) / np.expm1(2), rel=rel)
    assert held.outflow == approx(np.array([1, -1]) / np.expm1(2), rel=rel)

    filling = fp.Problem(0, 1, (0, 1), boundary=(fp.Inflow("2*t"), "reflecting"))
    filled = fp.solve(filling, [0.5, 1, 2], accuracy=accuracy)
    assert filled.mass == approx(filled.t**2, rel=rel)
    assert filled.added == approx(filled.mass, rel=1e-12)


def test_firing_rates_follow_siegert(backend):
    drives = np.array([0.2, 0.8, 1.5])
    found = fp.steady_state(NEURON, sweep={"mu": drives}, backend=backend).outflow[:, 1]
    times = [
        np.sqrt(np.pi) * integrate.quad(lambda z: special.erfcx(-z), -mu / 0.5, (1 - mu) / 0.5)[0]
        for mu in drives
    ]
    assert found == approx(1 / np.array(times), rel=5e-3)


def test_reinjection_settles_and_is_first_an_absorbing_wall():
    run = fp.solve(NEURON, [1, 30])
    assert run.mass == approx(1, abs=1e-12)
    assert run.outflow[-1, 1] == approx(0.408433, rel=5e-3)
    assert fp.first_passage(NEURON).mean_time == approx(1 / 0.408433, rel=5e-3)


def test_rates_with_reinjection():
    """Grigorescu and Kang (2002): sent back to the middle of (0, 1), the slowest rate is 2π²."""
    problem = fp.Problem(0, 1, (0, 1), boundary=fp.Reinjecting(0.5))
    assert fp.relaxation_rates(problem, 1) == approx([2 * np.pi**2], rel=5e-3)


def test_outflow_is_the_density_of_exit_times(backend):
    problem = fp.Problem(1, 1, (-6, 1), fp.Point(0), boundary=("reflecting", "absorbing"))
    t = np.array([0.2, 0.5, 1, 2])
    found = fp.solve(problem, t, backend=backend, keep="moments").outflow
    inverse_gaussian = np.exp(-((1 - t) ** 2) / (2 * t)) / np.sqrt(2 * np.pi * t**3)
    assert found[:, 1] == approx(inverse_gaussian, abs=5e-3)
    assert not found[:, 0].any()


MIXED = {
    "reactive and held": {"boundary": (fp.Reactive("1 + sin(3*t)"), fp.Held("a*(1 + t)"))},
    "fed and reinjecting": {"boundary": (fp.Inflow("a*t"), fp.Reinjecting("0.3*sin(t)"))},
    "both reinjecting": {"boundary": (fp.Reinjecting(0.5), fp.Reinjecting("-a/4")), "loss": "x^2"},
    "moving source": {
        "source": fp.Injection(fp.Gaussian("0.5*sin(t)", 1e-3), "a + t"),
        "boundary": "absorbing",
    },
}


@pytest.mark.parametrize("cycle", ["exact", "red-black"])
@pytest.mark.parametrize("name", MIXED)
def test_backends_agree_and_mass_balances(fast_backend, name, cycle):
    problem = fp.Problem("a - x", 1, (-1, 1), fp.Gaussian(0, 0.1), params={"a": 1}, **MIXED[name])
    options = {"dt": 0.02, "cells": 27, "sweep": {"a": [0.5, 2]}, "estimate_error": False}
    ours, reference = (
        fp.solve(problem, [0, 0.1, 0.4], backend=each, cycle=cycle, **options)
        for each in (fast_backend, "numpy")
    )
    for field in ("density", "absorbed", "outflow", "added", "current"):
        slack = 1e-11 if cycle == "exact" else 1e-6
        assert getattr(ours, field) == approx(getattr(reference, field), rel=slack, abs=slack)
    assert imbalance(ours) < 1e-12
    assert ours.density.min() >= 0


@pytest.mark.parametrize("name", MIXED)
def test_mass_balances_when_refined(name):
    problem = fp.Problem("a - x", 1, (-1, 1), fp.Gaussian(0, 0.1), params={"a": 1}, **MIXED[name])
    assert imbalance(fp.solve(problem, [0, 0.1, 1], accuracy=1e-4)) < 1e-12


def test_a_narrow_injection_is_exact_in_mass():
    source = fp.Injection(fp.Uniform(0.5, 0.5 + 1e-9), rate="k")
    found = fp.solve(fp.Problem(0, 1, (0, 1), source=source, params={"k": 3}), [2])
    assert [found.mass[0], found.mean[0]] == approx([6, 0.5], rel=1e-8)


def test_held_walls_and_injections_in_the_plane():
    walls = ((fp.Held(0), fp.Held(1)), "periodic")
    held = fp.steady_state(fp.Problem((1, 1), 1, ((0, 1), (0, 2)), boundary=walls), cells=27)
    assert held.density[:, 3] == approx(np.expm1(2 * held.x) / np.expm1(2), rel=1e-5)
    fed = fp.Problem((0, 0), 1, ((0, 1), (0, 1)), source=fp.Point(0.5, 0.5), loss=2)
    assert fp.steady_state(fed, cells=27, estimate_error=False).mass == approx(0.5)


def test_walls_in_run_files(command, tmp_path):
    (tmp_path / "a.toml").write_text("""
        [problem]
        drift = "mu - x"
        sigma = 0.5
        domain = [-3, 1]
        boundary = [{ Reactive = 0 }, { reinjecting = { at = 0 } }]
        initial = { point = 0 }
        source = { point = -1, rate = "0*t" }
        params = { mu = 0.8 }
        [solve]
        times = [10, 30]
    """)
    command("run a.toml")
    command("plot a.nc --kind outflow")
    assert fp.load("a.nc").outflow[-1] == approx([0, 0.408433], rel=5e-3)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (lambda: {"boundary": fp.Reactive(-1)}, "rate is negative"),
        (lambda: {"boundary": fp.Reactive("0.5 - t")}, "rate is negative"),
        (lambda: {"boundary": fp.Held(-1)}, "value is negative"),
        (lambda: {"boundary": fp.Reactive("y")}, "Unknown name"),
        (lambda: {"boundary": "reactive"}, "needs its rate"),
        (lambda: {"boundary": fp.Reinjecting(2)}, "outside the domain"),
        (lambda: {"boundary": fp.Reinjecting("0.5 + t")}, "outside the domain"),
        (lambda: {"source": fp.Injection(fp.Point(0.5), -1)}, "rate is negative"),
        (lambda: {"source": fp.Injection("x")}, "Give a Point"),
        (lambda: {"source": fp.Point(3)}, "outside"),
    ],
)
def test_bad_walls_and_sources(changes, said):
    with pytest.raises(fp.ProblemError, match=said):
        fp.solve(fp.Problem(0, 1, (0, 1), fp.Point(0.5), **changes()), [1])


def test_the_plane_refuses_the_density_by_name():
    with pytest.raises(fp.ProblemError, match=r"density u.*on a line"):
        fp.Problem(("u", 0), 1, ((0, 1), (0, 1)))
