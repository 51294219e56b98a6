"""Values at finite horizons: by the series while nothing varies in time, and else by BDF steps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.linalg.adjoint import adjoint
from fpgpu.linalg.landings import Solve
from fpgpu.solvers.backward.system import System
from fpgpu.solvers.over_time.growth import longest_step, longest_window, with_short_steps
from fpgpu.stepping import bdf
from fpgpu.stepping.layout import coarsest_time_grid
from fpgpu.stepping.series import BEST_PRECISION, WIDEST, Design, Expansion, expansion
from fpgpu.stepping.time_grid import TimeGrid, sizes_and_ratios

_PRECISION = 1e-5  # Free: of the series, as a share of the accuracy. Small values need so much.
_TURNS = 2.0  # Free: the most that mass may go round in one window, so that no wave hides
_STEPS_IN_TURN = 8  # Free: the fewest in that time, on the coarsest time grid
_FIRST_LEVEL_STEPS = 6  # Free: for each step of that time grid. The coarse level takes a third.
_JUST_AFTER_START = 1e-14  # Free: as a share of the run. Terms may be singular at t = 0 itself.


class Summed(NamedTuple):
    """Values as (member, horizon, *cells), a bound on their errors, and the solves they took."""

    values: Array
    envelope: Array
    solves: int


def fewest_windows(system: System, end: float) -> int:
    """Of the series. More are needed where drift rules."""
    equation = system.equation
    count = max(end / longest_window(equation), end * equation.turnover_rate() / _TURNS)
    return max(math.ceil(count), 1)


def by_series(job: Job, context: Context, system: System, times: Array, windows: int) -> Summed:
    """As `stepping.series`, in equal windows. Each one's envelope is carried through the later."""
    generator, pay = system.constant()
    precision = max(_PRECISION * job.target.goal / windows, BEST_PRECISION)
    design = Design(precision, float(np.finfo(float).eps), WIDEST, steep=windows > 1)
    length = times[-1] / windows
    holders = np.minimum(np.ceil(times / length * (1 - 1e-12)) - 1, windows - 1)
    solvers: dict[float, Solve] = {}
    solves = 0

    def summed(
        series: Expansion, start: Array, source: Array | None
    ) -> Iterator[tuple[Array, Array]]:
        nonlocal solves
        first = 0
        for shift, count, stop, bound in zip(*series[:3], series.bounds, strict=True):
            if shift not in solvers:
                solvers.clear()  # Factors in the plane are large.
                solvers[shift] = adjoint(system.kernels, generator, shift, count * windows)
            terms = _terms(solvers[shift], shift, count, start, source)
            envelope = bound * (np.abs(terms[-1]) + np.abs(terms[-2]))
            for values in np.tensordot(series.weights[first:stop, :count], terms, 1):
                yield values.T, envelope.T
            solves += count
            first = stop

    now = system.final(0.0)
    error = None
    outputs = []
    for window in range(windows):
        context.report_progress()
        inside = np.minimum(times[holders == window] - window * length, length)
        series = expansion(np.union1d(inside, length) if window + 1 < windows else inside, design)
        found = list(summed(series, now, pay if pay.any() else None))
        if error is not None:
            carried = zip(found, summed(series, error, None), strict=True)
            found = [(values, own + np.abs(older)) for (values, own), (older, _) in carried]
        outputs += found[: len(inside)]
        now, error = found[-1]
    values, envelope = (np.stack(each, axis=1) for each in zip(*outputs, strict=True))
    return Summed(values, envelope, solves)


def _terms(solve: Solve, shift: float, count: int, start: Array, source: Array | None) -> Array:
    """The stack of all w_k, each transposed, so that a line's members vary fastest."""
    stack = np.empty((count, *start.T.shape))
    last = start
    for k, place in enumerate(stack):
        # R is linear in the values and in the source, so each factor goes in before the solve.
        scale = (1, 2, 4)[min(k, 2)]
        term = place.T
        np.multiply(last, scale * shift, out=term)
        if source is not None:
            term += scale * source
        solved = solve(term)
        if solved.base is not stack:
            term[...] = solved
        if k:
            term -= last
        if k > 1:
            term -= last
            term -= stack[k - 2].T
        last = term
    return stack


def laid_out(job: Job, system: System, times: Array) -> list[TimeGrid]:
    """The first level's steps in the time that is left: one run, or one for each horizon."""
    equation = system.equation
    longest = min(job.method.dt or np.inf, job.method.max_dt or np.inf)
    runs = list(times[:, None]) if system.has_own_runs else [times]
    if job.method.dt is not None and job.target.accuracy is None:
        with_short_steps(job, equation)  # It refuses steps that are too long.
        return [TimeGrid.fixed(each, longest) for each in runs]
    longest = min(longest * _FIRST_LEVEL_STEPS, longest_step(equation))
    if turnover := equation.turnover_rate():
        longest = min(longest, 1 / (_STEPS_IN_TURN * turnover))
    time_grids = []
    for ends in runs:
        coarsest = coarsest_time_grid(system.reversed(ends[-1]), ends, ends, longest)
        time_grids.append(coarsest.with_counts(coarsest.counts * _FIRST_LEVEL_STEPS))
    return time_grids


def by_steps(job: Job, context: Context, system: System, time_grid: TimeGrid) -> list[Array]:
    """The values at the horizons that a run records. It starts at the last, and goes back to 0."""
    horizon = float(time_grid.ends[-1])
    sizes, first_ratios = sizes_and_ratios(time_grid)
    span = np.repeat(np.arange(len(sizes)), time_grid.counts)
    remaining = np.cumsum(time_grid.counts)[span] - 1 - np.arange(len(span))
    ratios = np.where(remaining == time_grid.counts[span] - 1, first_ratios[span], 1.0)
    gammas, betas = bdf.formula(sizes[span], ratios * (job.method.order - 1))
    times = horizon - (time_grid.ends[span] - remaining * sizes[span])
    if system.varies:
        operators = system.at(np.maximum(times, _JUST_AFTER_START * horizon))
    else:
        operators = iter([system.constant()] * len(times))
    now = before = system.final(horizon)
    factored = None, None
    outputs = []
    for step, (generator, pay) in enumerate(operators):
        context.report_progress()
        shift = float(1 / gammas[step])
        if generator is not factored[0] or shift != factored[1]:
            uses = 1 if system.equation.problem.operator_varies else int(remaining[step]) + 1
            solve = adjoint(system.kernels, generator, shift, uses)
            factored = generator, shift  # type: ignore[assignment]
        history = now + betas[step] * (now - before)
        before = now
        now = solve(shift * history + pay)
        if remaining[step] == 0 and time_grid.output_indices[span[step]] >= 0:
            outputs.append(now)
    return outputs
