"""The functions that users call."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array, FloatArray
from fpgpu.errors import AccuracyWarning, ProblemError, public, warn
from fpgpu.fitting import posing
from fpgpu.fitting.data.sets import DataLike, DataSets
from fpgpu.fitting.likelihoods.base import Likelihood
from fpgpu.fitting.likelihoods.members import Points, picked, size_of
from fpgpu.fitting.optimize import diagnostics
from fpgpu.fitting.optimize.search import ACCURACY
from fpgpu.fitting.optimum import Optimum
from fpgpu.job.progress import Progress, ProgressLike
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Sweep, SweepLike
from fpgpu.results.fit import Fit

_SWEPT_AT_ONCE = 64  # Free: members that share their cells and steps
_VALUES_AT_ONCE = 2**21  # Free: log densities that are held at once
# Free: a point that is far below the best may be off by this share of the gap.
_SHARE_OF_FALL = 1e-4


@public
def fit(
    problem: Problem,
    data: DataLike,
    free: Mapping[str, tuple[float, float]],
    *,
    by: Mapping[str, Any] | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    progress: ProgressLike = None,
) -> Fit:
    """The parameters under which the data is most likely, with their standard errors.

    Parameters
    ----------
    problem : Problem
        A linear one, on a line. Parameters that are not free keep their values.
    data : ExitTimes, Series or Samples, or a list of them
        Several sets of data share the parameters.
    free : dict of str to (lo, hi)
        Bounds for "sigma", for names in `params`, and for the names in a delay or in lapses.
    by : dict of str to array_like, optional
        For a free parameter, a label for each row. It then has one value for each label, with a
        name such as "v[low]". For a list of data, give one label or one list for each set.
    seed : int
        It chooses the starts of the search. The same seed gives the same fit.
    backend, threads
        As for `solve`, but "auto" takes the CPU, for a fit's sweeps are small.
    progress : bool or callable, optional
        As for `solve`. A fit does not know its total, so a callable gets None for that.

    Returns
    -------
    Fit

    Raises
    ------
    ProblemError
        If the data is wrong, or no parameters can produce it. The message names the row.

    Warns
    -----
    AccuracyWarning
        Of an optimum on a bound, parameters that the data cannot tell apart, rival optima, far
        outliers, and a log-likelihood that could not be made accurate.

    Examples
    --------
    >>> import fpgpu as fp
    >>> spring = fp.Problem("m - x", 1, (-10, 10), params={"m": 0})
    >>> found = fp.fit(spring, fp.Samples([0.5, 1.0, 3.0, 2.5]), {"m": (-5, 5)})
    >>> round(found.params["m"], 2), round(found.stderr["m"], 2)
    (1.75, 0.35)
    """
    sets = DataSets(data)
    bounds = posing.checked_bounds(free, posing.names_in(problem, sets))
    factors = posing.checked_factors(by, sets, bounds)
    seed = checks.whole("seed", seed, 0, 2**63)
    with Progress(progress, None) as report:
        report.say("starting")
        solver = posing.solver_for(problem, backend, threads, report.advance)
        likelihood, names = posing.likelihood_of(problem, sets, bounds, factors, solver)
        posing.refuse_free_jumps(problem, bounds)
        optimum = Optimum(problem, likelihood, names, bounds, factors, seed, report)
    solver.fall_silent()
    if optimum.record.warnings:
        warn("\n".join(optimum.record.warnings), AccuracyWarning)
    return Fit(optimum.record, optimum.problem, optimum)


@public
def log_likelihood(
    problem: Problem,
    data: DataLike,
    *,
    sweep: SweepLike = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: ProgressLike = None,
) -> FloatArray:
    """The log-likelihood of the data, for profiles and for samplers.

    It is refined until it is good to 0.05, or far from the best member to 0.01% of the gap.

    Parameters
    ----------
    problem, data, backend, threads, progress
        As for `fit`.
    sweep : dict or Members, optional
        As for `solve`. It may also vary a delay or lapses that have a name.

    Returns
    -------
    numpy.ndarray
        With the sweep's axes, or one number. It is −∞ for a member that cannot be solved, or that
        gives some row a density that is too small to score.

    Examples
    --------
    >>> import fpgpu as fp
    >>> spring = fp.Problem("m - x", 1, (-10, 10), params={"m": 0})
    >>> fp.log_likelihood(spring, fp.Samples([1.0]), sweep={"m": [0, 1]}).round(2)
    array([-1.57, -0.57])
    """
    sets = DataSets(data)
    members = Sweep.of(sweep, posing.names_in(problem, sets))
    with Progress(progress, members.size) as shown:
        solver = posing.solver_for(problem, backend, threads, lambda _: shown.advance(0))
        likelihood = posing.likelihood_of(problem, sets, members.values, {}, solver)[0]
        values, errors = _of_all(likelihood, members, shown)
    for message in posing.cautions(problem, likelihood):
        warn(message, AccuracyWarning)
    if np.isnan(values).all():
        raise ProblemError(
            likelihood.solver.reason
            or "The delay or the lapse is out of range. Make it a time, or a share."
        )
    values[np.isnan(values)] = -np.inf
    if (missed := np.isfinite(values) & (errors > 2 * _allowed(values))).any():
        warn(diagnostics.too_coarse(errors[missed].max()), AccuracyWarning)
    return values.reshape(members.shape)[()]


def _of_all(likelihood: Likelihood, members: Sweep, shown: Progress) -> tuple[Array, Array]:
    """Each member's log-likelihood, and its error."""
    size = int(np.clip(_VALUES_AT_ONCE // len(likelihood), 1, _SWEPT_AT_ONCE))
    values, errors = np.empty((2, members.size))
    for first in range(0, members.size, size):
        block = members.block(first, min(first + size, members.size))
        groups = likelihood.groups(block.values)
        for rows in (np.flatnonzero(groups == each) for each in np.unique(groups)):
            values[first + rows], errors[first + rows] = _measured(
                likelihood, picked(block.values, rows)
            )
            shown.advance(len(rows))
    return values, errors


def _allowed(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.fmax(ACCURACY, _SHARE_OF_FALL * (np.fmax.reduce(values) - values)))


def _measured(likelihood: Likelihood, points: Points) -> tuple[Array, Array]:
    """Each point's log-likelihood and its error. One that fails has NaN."""
    logs, errors, _, unscored = likelihood.discretization(points).refine(points, _allowed)
    values = np.where(unscored.any(axis=1), -np.inf, logs.sum(axis=1))
    if (
        size_of(points) > 1 and likelihood.reference.user.unbounded
    ):  # Another's computational domain may be to blame.
        for at in np.flatnonzero(np.isnan(values)):
            (values[at],), (errors[at],) = _measured(likelihood, picked(points, np.array([at])))
    return values, errors
