"""fpgpu doctor"""

import platform
import time
import warnings
from collections import defaultdict
from importlib import metadata

import click
import numpy as np

from fpgpu import backends
from fpgpu.backends.base import Unavailable
from fpgpu.backends.cuda.device import describe_device
from fpgpu.cli.trials import AGREEMENT, Trial, trials
from fpgpu.errors import AccuracyWarning
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Gaussian
from fpgpu.run.api import solve
from fpgpu.version import __version__

MEMBERS = 512  # Free: in the sweep that is timed
STEPS = 50  # Free


def examine() -> bool:
    """Print a report that names no user and no path. Returns whether all agrees with NumPy."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba"))
    click.echo(
        f"fpgpu {__version__}, Python {platform.python_version()}, {versions}\n"
        f"{platform.system()} {platform.release()} on {platform.machine()}\n"
    )
    healthy = True
    for name in backends.NAMES[:-1]:
        try:
            backends.load(name)
        except Unavailable as error:
            click.echo(f"{name:<7}unavailable. {error.cause}\n{'':<7}{error.remedy}")
            continue
        click.echo(f"{name:<7}available{f' on {describe_device()}' if name == 'cupy' else ''}.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            healthy &= _compare(name)
    click.echo(f"{'numpy':<7}available. It is the reference.")
    click.echo(f'"auto" picks {backends.select("auto").name} for a large sweep.')
    return healthy


def _compare(backend: str) -> bool:
    groups: dict[tuple[str, str], list[Trial]] = defaultdict(list)
    for trial in trials(backend):
        groups[trial.part, trial.dtype].append(trial)
    healthy = True
    for (part, dtype), group in groups.items():
        outcomes = {trial.detail: _outcome(trial, backend) for trial in group}
        gaps = [each for each in outcomes.values() if isinstance(each, float)]
        largest = f", to {max(gaps):.0e}" if gaps else ""
        click.echo(f"{'':<7}{part:<17}{dtype:<9}{len(gaps)} of {len(group)} agree{largest}")
        for detail, outcome in outcomes.items():
            if isinstance(outcome, str):
                click.echo(f"{'':<9}FAILED, {detail}: {outcome}")
                healthy = False
    if not healthy:
        click.echo(f"{'':<7}DO NOT USE IT. Please paste this report into a bug report.")
        return False
    speed = _seconds("numpy") / _seconds(backend)
    click.echo(
        f"{'':<7}It agrees with NumPy, at {speed:.1f} x its speed ({MEMBERS} members, "
        f"{STEPS} steps)."
    )
    return True


def _outcome(trial: Trial, backend: str) -> float | str:
    """The distance from NumPy, or what went wrong."""
    expected = trial.run("numpy")
    try:
        gap = float(np.abs(trial.run(backend) - expected).max() / np.abs(expected).max())
    except Exception as error:  # A compiler or a driver can fail in any way.
        return f"{type(error).__name__}: {str(error)[:300]}"
    return gap if gap <= AGREEMENT[trial.dtype] else f"it differs from NumPy by {gap:.1e}"


def _seconds(backend: str) -> float:
    """The time of a sweep, once its kernels are ready."""
    well = Problem("x - x**3", 0.4, (-3, 3), Gaussian(0, 0.2))
    for _ in range(2):
        began = time.perf_counter()
        sweep = {"sigma": np.linspace(0.3, 1, MEMBERS)}
        solve(well, [0.005 * STEPS], dt=0.005, sweep=sweep, backend=backend)
    return time.perf_counter() - began
