"""The functions that users call."""

import os
from typing import TypeAlias, cast

from numpy.typing import ArrayLike, DTypeLike

from fpgpu.errors import public
from fpgpu.grid.edges import Cells, Edges
from fpgpu.job.progress import ProgressLike
from fpgpu.model.options import CycleLike
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import SweepLike
from fpgpu.results.fit import Fit, fits_in
from fpgpu.results.solution import Solution
from fpgpu.results.summaries import FirstPassage, Modes, Rates, Spectrum
from fpgpu.results.values import Values
from fpgpu.run.calls import run
from fpgpu.storage import files, fits
from fpgpu.tasks import task_named

Stored: TypeAlias = Solution | FirstPassage | Spectrum | Modes | Values


@public
def solve(
    problem: Problem,
    times: ArrayLike,
    *,
    dt: float | None = None,
    tol: float | None = None,
    scheme: str = "auto",
    max_dt: float | None = None,
    accuracy: float | None = None,
    estimate_error: bool = True,
    cells: Cells = None,
    edges: Edges = None,
    flux: str = "auto",
    sweep: SweepLike = None,
    backend: str = "auto",
    cycle: CycleLike = "auto",
    dtype: DTypeLike = "float64",
    keep: str = "all",
    threads: int | None = None,
    progress: ProgressLike = None,
) -> Solution:
    """The density over time.

    Parameters
    ----------
    problem : Problem
    times : array_like
        Output times in rising order. The run starts at 0, and hits each exactly.
    dt : float, optional
        The longest step. Without it, steps are chosen to meet `tol`.
    tol : float, optional
        The L1 error that automatic steps may cause, relative to the mass. It is 1e-4 by default,
        and on several axes a quarter of the accuracy, unless the grid is fixed.
    scheme : {"auto", "bdf2", "bdf1"}
        The last two are the paper's steps. "auto" takes a quicker method where it can, unless `dt`
        or the red-black cycle is given, and else BDF2.
    max_dt : float, optional
        A cap on automatic steps.
    accuracy : float, optional
        The relative error allowed, from the grid and the steps together. Each member is refined
        until it meets this, and `cells` or `edges` only say where the density is reported. It is
        5e-3 by default. Without it, giving `cells`, `edges`, `dt`, an array start or the red-black
        cycle fixes the grid, and the error is then only measured.
    estimate_error : bool
        Whether to measure the error. False also turns off all refining, and nearly all warnings.
    cells : int, or one for each axis, optional
        Equal cells. By default 243, or 81 on three axes, or as many as an array `initial` has.
    edges : array_like, or one for each axis, optional
        Cell edges, in place of `cells`. See `graded_edges`.
    flux : {"auto", "chang-cooper", "corrected"}
        On several axes, "auto" takes a stencil of high order where the density is smooth, and else
        the corrected flux for members that Chang–Cooper's own does not suit.
    sweep : dict, Members or data frame, optional
        Values of "sigma" or of names in `params`. Each key of a dict adds one leading axis, and
        each row of a data frame is one member.
    backend : {"auto", "cupy", "numba", "numpy"}
        "auto" honours FPGPU_BACKEND, and otherwise takes what should be quickest for this job.
    cycle : {"auto", "exact", "red-black"} or RedBlack
        "auto" is exact on a line. Otherwise it is red-black with a direct fallback.
    dtype : {"float64", "float32"}
    keep : {"all", "density", "moments"}
        "density" keeps no currents, and "moments" no densities either.
    threads : int, optional
        How many blocks of members to solve at once. Numba uses all cores by default.
    progress : bool or callable, optional
        By default a call that takes over two seconds shows a bar in a terminal or a notebook, and
        is quiet in a log. True also writes to a log. A callable gets the number of members done,
        which may be a fraction, and their total.

    Returns
    -------
    Solution
        Its density has the shape (*sweep, t, x), followed by y and z if there are those.

    Raises
    ------
    ProblemError, ConvergenceError, BackendError

    Warns
    -----
    AccuracyWarning
        Once, if some members miss the accuracy, or are over 1% off on a fixed grid.

    Examples
    --------
    >>> import fpgpu as fp
    >>> ou = fp.Problem("-x", 1, (-5, 5), fp.Point(1))
    >>> fp.solve(ou, [1]).mean.round(3)
    array([0.368])
    """
    options = {
        "times": times,
        "dt": dt,
        "tol": tol,
        "scheme": scheme,
        "max_dt": max_dt,
        "accuracy": accuracy,
        "estimate_error": estimate_error,
        "cells": cells,
        "edges": edges,
        "flux": flux,
        "backend": backend,
        "cycle": cycle,
        "dtype": dtype,
        "keep": keep,
        "threads": threads,
    }
    return Solution(*run("solve", problem, sweep, options, progress), problem)


@public
def steady_state(
    problem: Problem,
    *,
    surviving: bool = False,
    accuracy: float | None = None,
    estimate_error: bool = True,
    cells: Cells = None,
    edges: Edges = None,
    flux: str = "auto",
    sweep: SweepLike = None,
    backend: str = "auto",
    cycle: CycleLike = "auto",
    dtype: DTypeLike = "float64",
    keep: str = "all",
    threads: int | None = None,
    progress: ProgressLike = None,
) -> Solution:
    """The density at rest: of mass 1 in a closed domain, or where sinks balance a source.

    Parameters
    ----------
    problem : Problem
        Its coefficients must not depend on t. Its start is used only if they depend on the
        density, and the answer is then the state that the start leads to.
    surviving : bool
        Whether to give the quasi-stationary density instead: that of the mass which has not yet
        left, scaled to 1. Its `outflow` and `lost` add up to the rate of escape.
    accuracy, estimate_error, cells, edges, flux, sweep, backend, cycle, dtype, keep
        As for `solve`.
    threads, progress
        As for `solve`.

    Returns
    -------
    Solution
        It has no time axis.

    Raises
    ------
    ProblemError
        If there is no steady state, or no single one. The message says why.
    ConvergenceError
        If a density that depends on itself blows up, or never settles.

    Examples
    --------
    >>> import fpgpu as fp
    >>> round(float(fp.steady_state(fp.Problem("-x", 1, (-6, 6))).variance), 9)
    0.5
    """
    options = {
        "accuracy": accuracy,
        "estimate_error": estimate_error,
        "cells": cells,
        "edges": edges,
        "flux": flux,
        "backend": backend,
        "cycle": cycle,
        "dtype": dtype,
        "keep": keep,
        "threads": threads,
    }
    options["surviving"] = surviving
    return Solution(*run("steady_state", problem, sweep, options, progress), problem)


@public
def first_passage(
    problem: Problem,
    *,
    accuracy: float | None = None,
    estimate_error: bool = True,
    cells: Cells = None,
    edges: Edges = None,
    flux: str = "auto",
    sweep: SweepLike = None,
    backend: str = "auto",
    cycle: CycleLike = "auto",
    dtype: DTypeLike = "float64",
    threads: int | None = None,
    progress: ProgressLike = None,
) -> FirstPassage:
    """Where and how soon the start is absorbed, by one linear solve with no time steps.

    Parameters
    ----------
    problem : Problem
        It needs a start and an absorbing wall or a loss, and must not depend on t.
    accuracy, estimate_error, cells, edges, flux, sweep, backend, cycle, dtype, threads, progress
        As for `solve`.

    Returns
    -------
    FirstPassage

    Examples
    --------
    >>> import fpgpu as fp
    >>> walk = fp.Problem(1, 1, (-1, 1), fp.Point(0), boundary="absorbing")
    >>> fp.first_passage(walk).probability.round(4)
    array([0.1192, 0.8808])
    """
    options = {
        "accuracy": accuracy,
        "estimate_error": estimate_error,
        "cells": cells,
        "edges": edges,
        "flux": flux,
        "backend": backend,
        "cycle": cycle,
        "dtype": dtype,
        "threads": threads,
    }
    return FirstPassage(*run("first_passage", problem, sweep, options, progress))


@public
def relaxation_rates(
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
) -> Rates:
    """The slowest rates at which a density settles or drains.

    On a line each is accurate relative to its own size, however small. Modes may come in
    complex pairs, and each of the two gives its real part.

    Parameters
    ----------
    problem : Problem
        It must not depend on t. Its start and its source play no part.
    count : int
        How many rates. The zero of a steady state is left out.
    accuracy, estimate_error, cells, edges, flux, sweep, backend, threads, progress
        As for `solve`.

    Returns
    -------
    numpy.ndarray
        Shape (*sweep, count), positive, slowest first. It has ``errors``, as other results do.

    Examples
    --------
    >>> import fpgpu as fp
    >>> fp.relaxation_rates(fp.Problem("-x", 1, (-6, 6)), 3).round(2)
    array([1., 2., 3.])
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
    return Rates.of(Spectrum(*run("relaxation_rates", problem, sweep, options, progress)))


@public
def load(path: str | os.PathLike[str]) -> Stored | Fit | dict[str, Fit]:
    """Read back what `save`, `run_batch`, ``fpgpu run`` or ``fpgpu fit`` wrote.

    Parameters
    ----------
    path : path
        A .nc, .zarr or .csv result.

    Returns
    -------
    Solution, FirstPassage, Spectrum, Modes, Values or Fit
        The fits of several groups come as a dict, by group.

    Raises
    ------
    ProblemError
        If the file is no finished fpgpu result, or has a newer format than this version reads.
    """
    if records := fits.read(path):
        return fits_in(records)
    header, chunk = files.read(path)
    return cast(Stored, task_named(header.task).result(header, chunk))
