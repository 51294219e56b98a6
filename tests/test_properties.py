"""Seeded random problems: sign, mass balance and agreement between backends."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpgpu as fp

pytestmark = pytest.mark.filterwarnings("ignore::fpgpu.AccuracyWarning")
WALLS = [
    "reflecting",
    "absorbing",
    "periodic",
    ("absorbing", "reflecting"),
    ("reflecting", "absorbing"),
]


def random_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    a, b, c = rng.normal(size=3) * 10 ** rng.uniform(-1, 1)
    problem = fp.Problem(
        pick(f"{a} + {b}*x", f"{a}*sin(3*x + {c}*t)", f"{b}*sign(x - 0.3)", f"{c}/(x + 1)", a),
        pick("s", "s*sqrt(1 - x^2)", "s*(1.5 + sin(4*x + t))", "s*(x > 0)", "s*abs(x)"),
        (-1, 1),
        pick(
            fp.Point(rng.uniform(-1, 1)),
            fp.Gaussian(0.2, 10 ** rng.uniform(-3, 0)),
            fp.Uniform(-0.3, 0.1),
            "x > 0",
        ),
        params={"s": 1},
        loss=pick(None, 2, "s*x^2*(1 + t)"),
        source=pick(None, None, "exp(-t)*(x < 0)"),
        boundary=pick(*WALLS),
        calculus=pick("ito", "stratonovich", "isothermal"),
    )
    cells = pick(3, 7, 16, 30, 70, 243)
    inner = np.cumsum(rng.uniform(0.05, 1, cells))
    dt = 10 ** rng.uniform(-3, 1.5)
    return problem, {
        "times": np.cumsum(rng.uniform(0.1, 3, 3)) * dt,
        "dt": dt,
        "estimate_error": False,
        "scheme": pick("bdf1", "bdf2", "bdf2"),
        "sweep": {"s": [0, *10 ** rng.uniform(-2, 1, 2)]},
        **pick({"cells": cells}, {"edges": np.append(0, inner) * 2 / inner[-1] - 1}),
    }


@pytest.mark.parametrize("seed", range(60))
def test_random_problems(fast_backend, seed):
    problem, options = random_case(seed)
    found, expected = (
        fp.solve(problem, backend=name, **options) for name in (fast_backend, "numpy")
    )
    start = fp.solve(problem, **options | {"times": [0]})
    whole = start.mass + start.absorbed.sum(-1)
    for each in (found, expected):
        assert each.density.min() >= 0
        assert each.mass_error.max() < 1e-12
        assert_allclose(
            each.mass + each.absorbed.sum(-1) + each.lost, whole + each.added, rtol=1e-12
        )
    widths = np.diff(found.edges)
    assert_allclose(found.density * widths, expected.density * widths, rtol=0, atol=1e-11)
    assert_allclose(found.absorbed, expected.absorbed, rtol=0, atol=1e-11)
    assert_allclose(found.lost, expected.lost, rtol=0, atol=1e-11)


def test_random_problems_on_a_cpu_with_narrow_vectors(tmp_path, pytestconfig):
    """There the kernel takes its lanes in parts, which a host with AVX-512 would never try."""
    code = f"import {__name__} as t; [t.test_random_problems('numba', seed) for seed in range(20)]"
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=env, cwd=pytestconfig.rootpath, check=True)


SEEDS = sorted(set(range(31)) - {26})  # That one has a pole on the seam of equal cells.


def red_black_case(seed, stiff):
    """A random case on a grid that coarsens by three, with steps that are short unless `stiff`."""
    problem, options = random_case(seed)
    options = {name: options[name] for name in ("times", "dt", "estimate_error", "scheme", "sweep")}
    options["cells"] = (9, 27, 81)[seed % 3]
    if not stiff:
        options |= {"times": options["times"] / options["dt"] / 500, "dt": 1 / 500}
    return problem, options


def red_black_gap(problem, options):
    found, expected = (fp.solve(problem, cycle=each, **options) for each in ("red-black", "exact"))
    return (np.abs(found.density - expected.density) @ np.diff(found.edges)).max()


@pytest.mark.parametrize("seed", SEEDS)
def test_red_black_is_right_on_short_steps(seed):
    assert red_black_gap(*red_black_case(seed, stiff=False)) < 1e-6


def test_red_black_is_right_or_says_so_on_long_steps():
    gaps = []
    for seed in SEEDS:
        try:
            gaps.append(red_black_gap(*red_black_case(seed, stiff=True)))
        except fp.ConvergenceError as error:
            assert "red-black cycle diverged" in str(error)
    assert len(gaps) >= 20 and max(gaps) < 1e-6
