"""The functions that users call."""

from collections.abc import Callable, Collection, Mapping
from functools import partial

import numpy as np

from fpgpu import backends, checks, limits
from fpgpu.arrays import Array, FloatArray
from fpgpu.errors import AccuracyWarning, ProblemError, public, warn
from fpgpu.expressions.intervals import deciding_names, steps_in
from fpgpu.fitting.data.observations import Data, ExitTimes, Samples, Series
from fpgpu.fitting.likelihoods.base import Bounds, Likelihood
from fpgpu.fitting.likelihoods.discretization import IMPOSSIBLE
from fpgpu.fitting.likelihoods.exit_times import ExitLikelihood, named_terms
from fpgpu.fitting.likelihoods.members import Points, Solver, picked, size_of
from fpgpu.fitting.likelihoods.samples import SampleLikelihood
from fpgpu.fitting.likelihoods.series import SeriesLikelihood
from fpgpu.fitting.optimize import diagnostics
from fpgpu.fitting.optimize.search import ACCURACY, Search
from fpgpu.fitting.optimize.uncertainty import uncertainty
from fpgpu.fitting.optimize.unit_cube import UnitCube
from fpgpu.job.cautions import flat_start
from fpgpu.job.progress import Progress, ProgressLike
from fpgpu.model.parameters import constant
from fpgpu.model.problem import Problem
from fpgpu.model.spec import problem_to_spec
from fpgpu.model.sweep import Sweep, SweepLike, match_name
from fpgpu.results.fit import Fit
from fpgpu.storage.fits import FitRecord

_SWEPT_AT_ONCE = 64  # Free: members that share their cells and steps
_VALUES_AT_ONCE = 2**21  # Free: log densities that are held at once
# Free: a point that is far below the best may be off by this share of the gap.
_SHARE_OF_FALL = 1e-4


@public
def fit(
    problem: Problem,
    data: Data,
    free: Mapping[str, tuple[float, float]],
    *,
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
    data : ExitTimes, Series or Samples
    free : dict of str to (lo, hi)
        Bounds for "sigma", for names in `params`, and for the names of a delay or of lapses.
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
        Of an optimum on a bound, parameters that the data cannot tell apart, rival optima, and a
        log-likelihood that could not be made accurate.

    Examples
    --------
    >>> import fpgpu as fp
    >>> spring = fp.Problem("m - x", 1, (-10, 10), params={"m": 0})
    >>> found = fp.fit(spring, fp.Samples([0.5, 1.0, 3.0, 2.5]), {"m": (-5, 5)})
    >>> round(found.params["m"], 2), round(found.stderr["m"], 2)
    (1.75, 0.35)
    """
    bounds = _checked_bounds(free, _names(problem, data))
    with Progress(progress, None) as report:
        return _fitted(
            problem, data, bounds, seed, _solver(backend, threads, report.advance), report
        )


def _fitted(
    problem: Problem,
    data: Data,
    bounds: dict[str, tuple[float, float]],
    seed: int,
    solver: Solver,
    report: Progress,
) -> Fit:
    report.say("starting")
    likelihood = _likelihood(problem, data, bounds, solver)
    _refuse_free_jumps(problem, bounds)
    cube = UnitCube(likelihood.narrowed(bounds))
    search = Search(likelihood, cube, checks.whole("seed", seed, 0, 2**63), report.say)
    (best, *rivals), others = search.peaks()
    search.refuse_impossible(best)
    report.say("measuring the standard errors")
    point = best.region.point
    spread = uncertainty(cube.objective(best.discretization), best.region)

    params = dict(zip(cube.names, cube.values(point).tolist(), strict=True))
    named = {name: each for name, each in params.items() if name != "sigma"}
    fitted = problem.replace(params={**problem.params, **named})
    fitted = fitted.replace(sigma=params["sigma"]) if "sigma" in params else fitted
    likelihood.reference.refuse_uncovered(fitted)
    messages = list(
        diagnostics.diagnose(
            cube, bounds, best, [*(each.region for each in rivals), *others], spread
        )
    )
    if messages and spread.on_bound.any():
        messages[-1] += likelihood.hint
    messages += _cautions(problem, data)
    record = FitRecord(
        params=params,
        bounds=bounds,
        covariance=(spread.covariance * np.outer(cube.slopes(point), cube.slopes(point))).tolist(),
        log_likelihood=best.value,
        error_estimate=float(best.measured.error[0]),
        observations=len(likelihood),
        data=repr(data),
        problem=problem_to_spec(fitted),
        seed=int(seed),
        backend=likelihood.solver.backend.name,
        warnings=messages,
    )
    if messages:
        warn("\n".join(messages), AccuracyWarning)
    return Fit(record, fitted, partial(likelihood.panels, cube.points(point)))


@public
def log_likelihood(
    problem: Problem,
    data: Data,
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
        gives some row a density below 1e-278.

    Examples
    --------
    >>> import fpgpu as fp
    >>> spring = fp.Problem("m - x", 1, (-10, 10), params={"m": 0})
    >>> fp.log_likelihood(spring, fp.Samples([1.0]), sweep={"m": [0, 1]}).round(2)
    array([-1.57, -0.57])
    """
    members = Sweep.of(sweep, _names(problem, data))
    with Progress(progress, members.size) as shown:
        solver = _solver(backend, threads, lambda _: shown.advance(0))
        likelihood = _likelihood(problem, data, members.values, solver)
        values, errors = _of_all(likelihood, members, shown)
    for message in _cautions(problem, data):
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


def _cautions(problem: Problem, data: Data) -> list[str]:
    reads_start = isinstance(data, ExitTimes) or (isinstance(data, Samples) and data.t is not None)
    return flat_start(problem) if reads_start else []


def _allowed(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.fmax(ACCURACY, _SHARE_OF_FALL * (np.fmax.reduce(values) - values)))


def _measured(likelihood: Likelihood, points: Points) -> tuple[Array, Array]:
    """Each point's log-likelihood and its error. One that fails has NaN."""
    logs, errors, _ = likelihood.discretization(points).refine(points, _allowed)
    values = np.where(logs.min(axis=1) < IMPOSSIBLE, -np.inf, logs.sum(axis=1))
    if (
        size_of(points) > 1 and likelihood.reference.user.unbounded
    ):  # Another's computational domain may be to blame.
        for at in np.flatnonzero(np.isnan(values)):
            (values[at],), (errors[at],) = _measured(likelihood, picked(points, np.array([at])))
    return values, errors


def _checked_bounds(free: object, known: Collection[str]) -> Bounds:
    """The bounds by the names that the problem has."""
    if not isinstance(free, Mapping) or not 1 <= len(free) <= limits.FREE_PARAMETERS:
        raise ProblemError(
            f"free is {checks.brief(free)}. Give bounds for one parameter or more, up to the limit "
            f"of {limits.FREE_PARAMETERS}, as in {{'k': (0, 10)}}."
        )
    bounds = {}
    for given, pair in free.items():
        if (name := match_name(given, known, "free parameter")) in bounds:
            raise ProblemError(f"free names {name!r} twice. Keep one.")
        if not checks.is_sequence(pair) or len(pair) != 2:
            raise ProblemError(f"The bounds of {name} are {checks.brief(pair)}. Give (lo, hi).")
        lo, hi = (constant(f"A bound of {name}", each) for each in pair)
        if lo >= hi or (name == "sigma" and lo < 0):
            raise ProblemError(
                f"The bounds of {name} are ({lo:g}, {hi:g}). Give lo below hi, and for sigma 0 or "
                "more."
            )
        bounds[name] = lo, hi
    return bounds


def _names(problem: Problem, data: Data) -> list[str]:
    """What may be varied, if the problem can be fitted at all."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem is {checks.brief(problem)}. Build one with fp.Problem(...).")
    if not isinstance(data, Data):
        raise ProblemError(
            f"data is {checks.brief(data)}. Give fp.ExitTimes, fp.Series or fp.Samples."
        )
    if problem.dimensions > 1:
        raise ProblemError(
            "Fitting works on a line only, and not in the plane. Fit one coordinate."
        )
    if problem.state_names:
        raise ProblemError(
            "Fitting needs a linear equation, but this one depends on the density through "
            f"{min(problem.state_names)}. Put a parameter in its place."
        )
    if problem.jump_terms:
        raise ProblemError("Fitting does not take jumps. Sweep their parameters with solve.")
    named = named_terms(data) if isinstance(data, ExitTimes) else []
    problem.replace(params=dict.fromkeys(named, 0.0) | dict(problem.params))  # Checks those names.
    return list(dict.fromkeys([*problem.values, *named]))


def _solver(backend: str, threads: int | None, tick: Callable[[float], None]) -> Solver:
    name = backends.check_name(backend)
    count = None if threads is None else checks.whole("threads", threads, 1, limits.WORKERS)
    return Solver(backends.on_cpu() if name == "auto" else backends.load(name), count, tick)


def _likelihood(
    problem: Problem, data: Data, varied: Collection[str], solver: Solver
) -> Likelihood:
    if isinstance(data, ExitTimes):
        return ExitLikelihood(problem, data, varied, solver)
    if isinstance(data, Samples):
        return SampleLikelihood(problem, data, varied, solver)
    assert isinstance(data, Series)
    return SeriesLikelihood(problem, data, varied, solver)


def _refuse_free_jumps(problem: Problem, free: Collection[str]) -> None:
    """On fixed steps the likelihood would be level in the time of a jump, and then jump too."""
    for term in problem.forcing_terms:
        for name in deciding_names(steps_in(term.watched(("t",)))) & set(free):
            raise ProblemError(
                f"{term.what} jumps at a time that depends on the free parameter {name}, which "
                f"cannot be fitted. Use a ramp, as in (1 + tanh((t - {name})/0.02))/2."
            )
