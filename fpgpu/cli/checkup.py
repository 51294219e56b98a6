"""fpgpu doctor"""

import time

import click
import numpy as np

from fpgpu import backends
from fpgpu.arrays import Array
from fpgpu.backends.base import Unavailable
from fpgpu.backends.cuda.device import device_name
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Gaussian
from fpgpu.run.api import solve

MEMBERS, STEPS = 512, 50
_AGREEMENT = 1e-11


def _trial(backend: str) -> tuple[Array, float]:
    """Densities from both cycles, and the exact cycle's warm time."""
    well = Problem("x - x**3", 0.4, (-3, 3), Gaussian(0, 0.2))

    def run(members: int, cycle: str) -> Array:
        sweep = {"sigma": np.linspace(0.3, 1, members)}
        found = solve(well, [0.005 * STEPS], dt=0.005, sweep=sweep, backend=backend, cycle=cycle)
        return np.asarray(found.density)

    few = [run(2, "exact"), run(2, "red-black")]
    began = time.perf_counter()
    many = run(MEMBERS, "exact")
    return np.concatenate([*few, many]), time.perf_counter() - began


def examine() -> bool:
    """Print each backend's state. Returns whether all that run agree with NumPy."""
    reference, usual = _trial("numpy")
    healthy = True
    for name in backends.NAMES:
        try:
            backends.load(name)
        except Unavailable as error:
            click.echo(f"{name:<7}unavailable. {error.cause}\n{'':<7}{error.remedy}")
            continue
        if name == "numpy":
            click.echo(f"{name:<7}available. It is the reference.")
            continue
        density, seconds = _trial(name)
        gap = float(np.abs(density - reference).max())
        healthy &= gap <= _AGREEMENT
        where = f" on {device_name()}" if name == "cupy" else ""
        verdict = (
            "It agrees with NumPy to"
            if gap <= _AGREEMENT
            else "DO NOT USE IT: it differs from NumPy by"
        )
        click.echo(
            f"{name:<7}available{where}. {verdict} {gap:.1e}, at {usual / seconds:.1f} x its speed "
            f"({MEMBERS} members, {STEPS} steps)."
        )
    click.echo(f'"auto" picks {backends.select("auto").name}.')
    return healthy
