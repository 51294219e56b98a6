"""The functions that users call for the backward equation, and for modes with their adjoints."""

import dataclasses
from collections.abc import Mapping
from functools import partial

from numpy.typing import ArrayLike

from fpgpu.arrays import Array
from fpgpu.errors import public
from fpgpu.grid.edges import Cells, Edges
from fpgpu.job.job import Job
from fpgpu.job.progress import ProgressLike
from fpgpu.model.coefficient import CoefficientLike
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import SweepLike
from fpgpu.quantities import declared as q
from fpgpu.results.summaries import Modes
from fpgpu.results.values import Values
from fpgpu.run.arguments import make_job
from fpgpu.run.calls import run, run_job
from fpgpu.tasks import TASKS
from fpgpu.tasks.backward import BackwardTask, Wanted


@public
def backward(
    problem: Problem,
    payoff: CoefficientLike | None = None,
    times: ArrayLike | None = None,
    *,
    exits: Mapping[str, CoefficientLike] | None = None,
    running: CoefficientLike | None = None,
    accuracy: float | None = None,
    estimate_error: bool = True,
    cells: Cells = None,
    edges: Edges = None,
    dt: float | None = None,
    max_dt: float | None = None,
    scheme: str = "auto",
    flux: str = "auto",
    sweep: SweepLike = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: ProgressLike = None,
) -> Values:
    """The mean payoff from every start: a price, a committor, or a mean exit time.

    A path is paid `running` in unit time. It ends at a wall or at the horizon, and is then paid
    from `exits` or by `payoff`. All is discounted by the problem's loss.

    Parameters
    ----------
    problem : Problem
        It must not depend on its own density. Its source plays no part, and its start only helps
        to place the cells on an infinite domain.
    payoff : coefficient, optional
        It may have kinks and jumps. Its t is the horizon.
    times : array_like, optional
        The horizons, in rising order. Without them every path runs until it exits, and nothing may
        depend on t.
    exits : dict of str to coefficient, optional
        The payoff on the "left", "right", "bottom", "top", "back" or "front" wall, or in a region,
        by its name. Any other exit pays nothing.
    running : coefficient, optional
    accuracy, estimate_error, cells, edges, dt, max_dt, scheme, sweep, backend, threads, progress
        As for `solve`. The work is done on the CPU.
    flux : {"auto", "chang-cooper"}
        On several axes, "auto" takes the stencil of high order where the value is smooth.

    Returns
    -------
    Values

    Examples
    --------
    >>> import numpy as np
    >>> import fpgpu as fp
    >>> stock = fp.Problem("0.05*x", "0.2*x", (0, np.inf), loss=0.05)
    >>> fp.backward(stock, payoff="max(x - 100, 0)", times=[1]).at(100).round(2)
    array([10.45])
    """
    options = {
        "payoff": payoff,
        "times": times,
        "exits": exits,
        "running": running,
        "accuracy": accuracy,
        "estimate_error": estimate_error,
        "cells": cells,
        "edges": edges,
        "dt": dt,
        "max_dt": max_dt,
        "scheme": scheme,
        "flux": flux,
        "backend": backend,
        "threads": threads,
    }
    job = make_job(TASKS["backward"], problem, sweep, options)
    values = Values(*run_job(job, progress))
    values._again = partial(_for_starts, job)
    return values


def _for_starts(job: Job, places: tuple[Array, ...], derivative: int) -> tuple[list[Array], Array]:
    """Solve again, for one derivative at starts that the result's cells cannot give."""
    assert isinstance(job.task, BackwardTask)
    job = job._replace(task=dataclasses.replace(job.task, wanted=Wanted(places, derivative)))
    job = job.aiming(accuracy=job.target.goal, measured=True).asking(given_edges=False)
    header, chunk = run_job(job, None)
    starts = [header.coords[name] for name in job.request.problem.axes]
    return starts, chunk.fields[q.DERIVATIVES[derivative].name]


@public
def modes(
    problem: Problem,
    count: int,
    *,
    accuracy: float | None = None,
    estimate_error: bool = True,
    cells: Cells = None,
    edges: Edges = None,
    flux: str = "auto",
    sweep: SweepLike = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: ProgressLike = None,
) -> Modes:
    """The slowest modes: their rates and frequencies, and their right and left eigenfunctions.

    Parameters
    ----------
    problem : Problem
        It must not depend on t. Its start and its source play no part.
    count : int
        How many modes. A steady state is left out.
    accuracy, estimate_error, cells, edges, flux, sweep, backend, threads, progress
        As for `solve`.

    Returns
    -------
    Modes

    Examples
    --------
    >>> import fpgpu as fp
    >>> slow = fp.modes(fp.Problem("-x", 1, (-6, 6)), 2)
    >>> slow.rates.round(2), slow.observable.shape
    (array([1., 2.]), (2, 243))
    """
    options = {
        "count": count,
        "accuracy": accuracy,
        "estimate_error": estimate_error,
        "cells": cells,
        "edges": edges,
        "flux": flux,
        "backend": backend,
        "threads": threads,
    }
    return Modes(*run("modes", problem, sweep, options, progress))
