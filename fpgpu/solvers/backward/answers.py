"""One level's answer to the backward equation, with all that the estimate of its error needs."""

from collections.abc import Callable

import numpy as np

from fpgpu import limits
from fpgpu.accuracy.order import FIRST_ORDER, UPWIND_PECLET, added_diffusion
from fpgpu.arrays import Array, along, at
from fpgpu.assembly.terms import NO_TIME
from fpgpu.errors import ConvergenceError
from fpgpu.grid.axes import Grid
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.limits import LINE, SPACE
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, worst
from fpgpu.solvers.backward import horizons
from fpgpu.solvers.backward.explicit import by_passes
from fpgpu.solvers.backward.readout import Readout
from fpgpu.solvers.backward.system import System
from fpgpu.stencil.equation import NodalEquation
from fpgpu.stepping.breakpoints import misses_pulse

_GENTLE_FACTOR = 7.0  # Free: a little below second order, for the worst start is judged
_SERIES_SHARE = 0.1  # Free: of the accuracy
_MORE_WINDOWS = 6  # Free: from one try of the series to the next,
_MOST_WINDOWS = 2000  # Free: up to so many.
_WINDOW_COST = 100  # Measured: about the solves in one of several windows
# Free, by kind of grid: a solve here, in the cell updates of `limits.REFINED_WORK`
_SOLVE_COST = {LINE: 4, SPACE: 10}
_FACTORING_COST = {LINE: 5, SPACE: 25}  # Free, by kind of grid: in such solves
_FEWEST_TO_THIN = 6  # Derived: the coarse level needs two steps in a span.
_UNTHINNED_FACTOR = 1.6  # Derived: if it takes more instead, the gap is about 2/3 of the error.
_RESOLVED_LAYER = 1.0  # Free: e-folds of a layer between two points, at which the estimate sees it
_LAYER_PROBES = np.array([0.0, 0.5, 1.0])  # Free: shares of the horizon


def work(grid: Grid, solves: Array | int) -> Array:
    """In cell updates, for so many solves and one factorisation."""
    return np.asarray(_SOLVE_COST[grid.kind] * grid.size * (solves + _FACTORING_COST[grid.kind]))


def at_horizons(
    job: Job,
    context: Context,
    system: System,
    readout: Readout,
    first: list[Array] | None,
    before: Answer,
    finer: float,
) -> Answer:
    """`first` is what was read at a horizon of 0, and `before` the answer on the level before.

    Its next work is counted in solves. `finer` is as for `by_passes`.
    """
    later = job.request.times[job.request.times > 0]
    if first and not later.size:
        return readout.answer(first, False)

    def finished(values: Array) -> Answer:
        overflow = "The value overflows. Ask for earlier times, or give the domain finite ends."
        system.equation.block.refuse(~np.isfinite(values), ConvergenceError, overflow)
        read = readout.read(values, False)
        if first:
            read = [np.concatenate(pair, axis=1) for pair in zip(first, read, strict=True)]
        return readout.answer(read, False)

    takes_series = job.method.scheme == "auto" and job.method.max_dt is None
    equation = system.equation
    is_sparse = equation.grid.kind == SPACE and not (equation.problem.jump_terms or system.varies)
    may_pass = isinstance(equation, NodalEquation) or (is_sparse and q.TIME_GRID not in before)
    if (
        takes_series
        and may_pass
        and (answer := by_passes(job, context, system, finished, later, finer))
    ):
        return answer
    if takes_series and not (system.has_own_runs or q.TIME_GRID in before):
        windows = max(
            horizons.fewest_windows(system, later[-1]), int(np.min(before.get(q.TRIES, 1)))
        )
        if answer := _by_series(job, context, system, readout, finished, later, windows):
            return answer
    return _by_steps(job, context, system, finished, later, before.get(q.TIME_GRID))


def _by_series(
    job: Job,
    context: Context,
    system: System,
    readout: Readout,
    finished: Callable[[Array], Answer],
    times: Array,
    windows: int,
) -> Answer | None:
    """In ever more windows until the envelope is small, or None if that takes too many."""
    grid = system.equation.grid
    affordable = limits.REFINED_WORK[grid.kind] / work(grid, _WINDOW_COST)
    while windows <= np.clip(affordable, 1, _MOST_WINDOWS):
        values, envelope, solves = horizons.by_series(job, context, system, times, windows)
        if np.isfinite(values).all():
            answer = finished(values)
            sizes = np.maximum(np.abs(answer[q.VALUE]), answer[q.VALUE.floor])[:, -len(times) :]
            error = worst(readout.nearest(envelope) / sizes)
            if (error <= _SERIES_SHARE * job.target.goal).all():
                answer |= {each.error: error for each in q.DERIVATIVES}
                return answer | {q.TRIES: np.array([windows]), q.NEXT_WORK: np.array([solves])}
        windows *= _MORE_WINDOWS
    return None


def _by_steps(
    job: Job,
    context: Context,
    system: System,
    finished: Callable[[Array], Answer],
    times: Array,
    layout: Array | None,
) -> Answer:
    """Each level takes more steps too, so that their error is measured with that of the cells."""
    equation = system.equation
    if layout is None:
        layout = np.empty(1, object)
        layout[0] = horizons.laid_out(job, system, times)
    growth = 3.0 ** (2 // job.method.order)
    has_few = any((each.counts < _FEWEST_TO_THIN).any() for each in layout[0])
    factor = growth ** (abs(equation.scheme.level) if has_few else equation.scheme.level)
    runs = [each.with_counts(np.ceil(np.round(each.counts * factor, 6))) for each in layout[0]]
    outputs = [each for run in runs for each in horizons.by_steps(job, context, system, run)]
    cost = (_FACTORING_COST[equation.grid.kind] if system.varies else 1) * growth
    answer = finished(np.stack(outputs, axis=1))
    answer |= {q.TIME_GRID: layout, q.NEXT_WORK: np.array([cost * sum(a.steps for a in runs)])}
    if has_few:
        answer[q.CONVERGENCE_FACTOR] = np.array([_UNTHINNED_FACTOR])
    if system.varies and job.target.measured and job.method.dt and not job.target.accuracy:
        backwards = system.reversed(times[-1])
        answer[q.UNSEEN_ERROR] = np.array([2.0 * misses_pulse(backwards, runs[-1].step_ends())[0]])
    return answer


def wall_values(job: Job, system: System) -> Array:
    """On a line, the payoff of each fixed wall that absorbs at once, and NaN for any other."""
    equation = system.equation
    grid = equation.grid
    values = np.full((len(equation.block), len(grid.walls)), np.nan)
    if grid.ndim > 1 or job.request.mapping or equation.problem.varies_in_time:
        return values
    for wall, kind in enumerate(grid.walls):
        if kind.vanishes and not kind.returns:
            noise = equation.faces(0)[1][0, :, -wall]
            payoff = system.on_wall(wall, NO_TIME)[0, :, 0] if wall in system.payoffs.exits else 0
            values[:, wall] = np.where(noise > 0, payoff, np.nan)
    return values


def expectations(system: System, inner: Grid, answer: Answer) -> Answer:
    """The order to expect on the `inner` cells, and the error that two levels may share.

    Where mass can circulate, both may damp its longest wave away with their own diffusion.
    """
    equation = system.equation
    horizon = equation.scheme.horizon
    terms = equation.coefficients(np.array([horizon / 2]))
    grid = equation.grid
    is_upwind = np.zeros(1)
    unseen = answer.get(q.UNSEEN_ERROR, np.zeros(1))
    for index, (axis, position) in enumerate(zip(grid.axes, grid.cell_axes, strict=True)):
        first = int(np.searchsorted(axis.edges, inner.axes[index].edges[0]))
        faces = at(position, slice(first + 1, first + max(inner.shape[index], 2)))
        advection = np.abs(terms.velocity[index][0]) * along(axis.spacing, position)
        advection, diffusion = (
            a[faces] for a in np.broadcast_arrays(advection, terms.diffusion[index][0])
        )
        is_upwind = is_upwind + (advection > UPWIND_PECLET * diffusion).any(axis=grid.cell_axes)
        if horizon and equation.can_circulate:
            decays = horizon * (2 * np.pi / inner.axes[index].length) ** 2
            added = decays * np.nan_to_num(added_diffusion(advection, diffusion)).mean(
                grid.cell_axes
            )
            left = np.exp(-decays * diffusion.mean(axis=grid.cell_axes))
            unseen = np.maximum(unseen, left * -np.expm1(-added) * (added > 1))
    factor = np.where(is_upwind > 0, FIRST_ORDER, _GENTLE_FACTOR)
    factor = np.minimum(factor, answer.get(q.CONVERGENCE_FACTOR, np.inf))
    return {q.CONVERGENCE_FACTOR: factor, q.UNSEEN_ERROR: unseen}


def hidden_layers(system: System, readout: Readout, places: tuple[Array, ...]) -> Array:
    """The error that all levels share at starts beside an exit, until cells resolve its layer.

    A drift v away from the wall leaves a layer exp(−v·distance/D).
    """
    equation = system.equation
    grid = equation.grid
    terms = equation.coefficients(_LAYER_PROBES * equation.scheme.horizon)
    unseen = np.zeros(1)
    for wall, kind in enumerate(grid.walls):
        (axis, position, end) = grid.beside(wall)
        distances = np.abs(places[wall // 2] - axis.edges[end])
        distances = distances[distances > 0] if kind.vanishes else distances
        if not (kind.leaks and distances.size):
            continue
        face = at(position, [end])
        inward = terms.velocity[wall // 2][face] * (-1 if end else 1)
        with np.errstate(all="ignore"):
            steepness = inward / terms.diffusion[wall // 2][face]
            is_hidden = steepness * axis.widths[end] * readout.strides[wall // 2] > _RESOLVED_LAYER
            layer = np.where(is_hidden, np.nan_to_num(np.exp(-steepness * distances.min())), 0)
        unseen = np.maximum(unseen, layer.max(axis=(0, *grid.cell_axes)))
    return unseen
