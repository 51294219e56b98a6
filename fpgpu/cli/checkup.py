"""fpgpu doctor"""

import platform
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import click
import numpy as np

from fpgpu import backends
from fpgpu.backends.base import Unavailable
from fpgpu.backends.cores import cpu_threads
from fpgpu.backends.cuda.device import describe_device
from fpgpu.cli.trials import AGREEMENT, Trial, trials
from fpgpu.errors import AccuracyWarning
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Gaussian
from fpgpu.run import choice
from fpgpu.run.api import solve
from fpgpu.run.arguments import make_job
from fpgpu.storage import files
from fpgpu.tasks import TASKS
from fpgpu.version import __version__

Say = Callable[[str], None]
SWEEP_SIZES = (32, 4096)  # Free: members of the sweeps that are timed
_REPEATS = 3  # Free
_INDENT = " " * 7
_WELL = Problem("x - x^3", 0.4, (-3, 3), Gaussian(0, 0.2))
_SWEEPS: dict[str, tuple[Problem, dict[str, Any]]] = {
    "default": (_WELL, {}),
    "accuracy=1e-7": (_WELL, {"accuracy": 1e-7}),
    "forced": (_WELL.replace(drift="x - x^3 + 0.3*sin(2*t)"), {}),
}


def examine(report: Path | None = None, overwrite: bool = False) -> bool:
    """Print a report that names no user and no path. Returns whether all agrees with NumPy."""
    if report:
        files.refuse_existing(report, overwrite)
    lines = []

    def say(line: str) -> None:
        lines.append(line)
        click.echo(line)

    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba"))
    say(f"fpgpu {__version__}, Python {platform.python_version()}, {versions}")
    system = f"{platform.system()} {platform.release()} on {platform.machine()}"
    say(f"{system}, {cpu_threads()} usable threads\n")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        verdicts = {name: _check(name, say) for name in backends.NAMES[:-1]}
        say(f"{'numpy':<7}available. It is the reference.")
        _compare_speeds([name for name, verdict in verdicts.items() if verdict], say)
    if report:
        with files.writing(report):
            report.parent.mkdir(parents=True, exist_ok=True)
            report.write_text("\n".join([*lines, ""]), encoding="utf-8")
        click.echo(f"Report: {report}")
    return False not in verdicts.values()


def _check(backend: str, say: Say) -> bool | None:
    """Whether a backend agrees with NumPy, or None if it is not there."""
    try:
        backends.load(backend)
    except Unavailable as error:
        say(f"{backend:<7}unavailable. {error.cause}\n{_INDENT}{error.remedy}")
        return None
    say(f"{backend:<7}available{f' on {describe_device()}' if backend == 'cupy' else ''}.")
    groups: dict[tuple[str, str], list[Trial]] = defaultdict(list)
    for trial in trials(backend):
        groups[trial.part, trial.dtype].append(trial)
    healthy = True
    for (part, dtype), group in groups.items():
        outcomes = {trial.detail: _outcome(trial, backend) for trial in group}
        gaps = [each for each in outcomes.values() if isinstance(each, float)]
        largest = f", to {max(gaps):.0e}" if gaps else ""
        say(f"{_INDENT}{part:<17}{dtype:<9}{len(gaps)} of {len(group)} agree{largest}")
        for detail, outcome in outcomes.items():
            if isinstance(outcome, str):
                say(f"{_INDENT}  FAILED, {detail}: {outcome}")
                healthy = False
    verdict = "It agrees with NumPy." if healthy else "DO NOT USE IT. Please send us this report."
    say(_INDENT + verdict)
    return healthy


def _outcome(trial: Trial, backend: str) -> float | str:
    """The distance from NumPy, or what went wrong."""
    expected = trial.run("numpy")
    try:
        gap = float(np.abs(trial.run(backend) - expected).max() / np.abs(expected).max())
    except Exception as error:  # A compiler or a driver can fail in any way.
        return f"{type(error).__name__}: {str(error)[:300]}"
    return gap if gap <= AGREEMENT[trial.dtype] else f"it differs from NumPy by {gap:.1e}"


def _compare_speeds(working: list[str], say: Say) -> None:
    few, many = SWEEP_SIZES
    for label, (problem, options) in _SWEEPS.items():
        say(f"\nSweeps of {few:,} and {many:,} σ, {label}, keeping the moments:")
        options = {"times": [1], "keep": "moments", **options}
        seconds = {}
        for name in working:
            seconds[name] = [_seconds(problem, options, name, size) for size in SWEEP_SIZES]
            say(f"{name:<7}" + " and ".join(f"{1e3 * each:,.1f} ms" for each in seconds[name]))
        if len(seconds) == 2:
            say(f"{_INDENT}The card wins {_from(crossover(seconds['cupy'], seconds['numba']))}.")
        job = make_job(TASKS["solve"], problem, None, options)
        first, later = (
            _from(choice.fewest_for_card(job, cpu_threads(), opening))
            for opening in (choice.OPENING, 0)
        )
        say(f'{_INDENT}"auto" takes a card {first}, and once it is open {later}.')


def crossover(card: list[float], cpu: list[float]) -> int | None:
    """The fewest members at which the card is quicker, on straight lines through two timings."""
    few, many = SWEEP_SIZES
    lag, later_lag = np.subtract(card, cpu)
    if max(lag, later_lag) < 0:
        return few
    return round(few + lag * (many - few) / (lag - later_lag)) if later_lag < lag else None


def _from(members: int | None) -> str:
    return "at no size" if members is None else f"from about {float(f'{members:.2g}'):,.0f} members"


def _seconds(problem: Problem, options: dict[str, Any], backend: str, members: int) -> float:
    """The least time of a sweep. The first run may have to load kernels."""
    times = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        solve(problem, sweep={"sigma": np.linspace(0.3, 1, members)}, backend=backend, **options)
        times.append(time.perf_counter() - began)
    return min(times)
