"""The cells that the solver chooses: a finite part of an infinite domain, and grading at a wall.

Pilot solves for some of the members show where the mass lies. The domain starts far too wide, on
cells that stretch geometrically, and closes in on the mass. Where the outermost cells hold too
much, it widens instead.
"""

from typing import NamedTuple

import numpy as np

from fpgpu.accuracy.flux import may_correct, needs_correction
from fpgpu.accuracy.landmarks import resting_points
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.jumps import laws
from fpgpu.assembly.start import start_arguments
from fpgpu.assembly.terms import HOST, NO_TIME, Terms
from fpgpu.errors import FpgpuError, NegativeTerm, Outrun, ProblemError
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.edges import default_cells
from fpgpu.grid.moments import marginal
from fpgpu.grid.stretching import Stretch
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Pilot
from fpgpu.limits import LINE, SPACE, kind_of
from fpgpu.model.starts import Distribution
from fpgpu.model.sweep import Block
from fpgpu.model.varying import PROBED_REACH, at_extremes
from fpgpu.quantities import declared as q

_PROBES = {LINE: 64, SPACE: 6}  # Free, by kind of grid: the members that pilots follow
_PILOT_CELLS = 405  # Free: on a line. With several axes a pilot has a third of the usual cells.
_SEARCHED_CELLS = 405**2  # Free: in all, where the drift is searched for its points of rest
_MOST_PILOTS = 60  # Free
_FIRST_REACH = {LINE: 1e9, SPACE: 30.0}  # Free, by kind of grid: in first guesses at the scale
_BEYOND_WELLS = 3.0  # Free: and at least so many times as far as any point where the drift rests
_FARTHEST = 1e40  # Free: in the same unit. Mass that is still moving out there escapes.
_FALL_BACK = 8.0  # Free: where coefficients overflow, the reach shrinks by this factor.
_E_FOLDS = 30.0  # Free: at first it also ends where mass would grow so often in the run,
_FURTHER_GROWTH = 10.0  # Free: or so many times as quickly as it does near the start.
_CAUTIOUS_WIDENING = 1.6  # Free: from there it widens by this factor at a time.
_HEAVY_REACH = 1e12  # Free: a moment that has not converged so many scales out is not waited for.
_OUTER_CELLS = 0.03  # Free: this share of the cells at each open end
_TAIL = 1e-3  # Free: may hold this share of the accuracy.
_CUT = 1e-4  # Free: the domain is cut where the tail is this much smaller again,
_MARGIN = 0.06  # Free: and then gains this share of cells.
_SETTLED = 1.5  # Free: a domain is settled once a pilot changes its reaches by less than this.
_SMALLEST = 1e-9  # Derived: floats cannot resolve a density narrower than this share of its place.
_EQUAL_UP_TO = 40  # Free: cells are equal in a domain of up to so many standard deviations.
# Free: the result's cells are graded if this share of the mass is heaped against a singular wall,
# within the first half of an equal cell.
_HEAP = 1e-2


def with_chosen_cells(job: Job, context: Context) -> Job:
    """The job, with the grid on which its result will be reported."""
    if job.task.is_forward:
        return _piloted(job, context)
    with np.errstate(all="ignore"):
        return job.task.with_cells(job, _probes(job))


def _piloted(job: Job, context: Context) -> Job:
    problem = job.request.problem
    if job.request.given_edges or (all(problem.regular_axes) and not problem.unbounded):
        return job
    with np.errstate(all="ignore"):
        if problem.unbounded:
            job = job.on_grid(_computational_domain(job, context, _probes(job)))
        may_grade = job.request.chooses_cells and job.target.accuracy and problem.dimensions == 1
        if may_grade and q.DENSITY in job.task.quantities(job):
            try:
                return job.on_grid(_graded_if_heaped(job, context, _probes(job)))
            except FpgpuError:  # The solve itself will say which members fail, and why.
                return job
    return job


def window_for(job: Job, context: Context, block: Block) -> Grid:
    """The computational domain of some members alone."""
    count = min(_PROBES[job.request.grid.kind], len(block))
    rows = np.linspace(0, len(block) - 1, count).round().astype(int)
    return _computational_domain(job, context, block.take(rows))


def _probes(job: Job) -> Block:
    """Some members, each also far out in the laws of any parameters that vary."""
    block = _of_sweep(job)
    problem = job.request.problem
    if not problem.spreads:
        return block
    values = at_extremes(problem.spreads, problem.fixed_scope, block.values, PROBED_REACH)
    return Block(np.repeat(block.index, 3 ** len(problem.spreads)), values)


def _of_sweep(job: Job) -> Block:
    """Members from all over the sweep, with the extremes of each swept value among them."""
    sweep = job.request.sweep
    if not sweep.values:
        return sweep.block(0, 1)
    count = _PROBES[job.request.grid.kind]
    picks = [np.linspace(0, sweep.size - 1, min(count, sweep.size)).round().astype(int)]
    extremes = [[each.argmin(), each.argmax()] for each in sweep.values.values()]
    if sweep.is_table:
        picks += map(np.array, extremes)
    elif 2 ** len(extremes) <= count:
        picks.append(np.ravel_multi_index(np.ix_(*extremes), sweep.shape).ravel())
    return sweep.pick(np.unique(np.concatenate(picks)))


def _pilot(job: Job, context: Context, equation: Equation) -> Pilot:
    """Where a pilot finds mass, on the host."""
    pilot = job.task.pilot(job.for_piloting(), context, equation, quick=False)
    return pilot._replace(masses=np.asarray(np.abs(pilot.masses)))


def _graded_if_heaped(job: Job, context: Context, block: Block) -> Grid:
    equation = job.request.equation(block, HOST)
    (axis,) = job.request.grid.axes
    if (graded := equation.graded_grid()) is None:
        return job.request.grid
    masses = _pilot(job, context, equation.on(graded, 0)).masses
    if isinstance(equation.problem.start, Distribution) and (job.request.times == 0).any():
        start = equation.on(graded, 0).start.masses[:, None]  # It is reported too.
        masses = np.concatenate([masses, np.broadcast_to(start, masses[:, :1].shape)], axis=1)
    below = np.concatenate([0 * masses[..., :1], masses.cumsum(-1) / masses.sum(-1)[..., None]], -1)
    for wall in equation.singular_walls:
        places = axis.edges[-wall] + axis.widths[-wall] * (1 - 2 * wall) * np.array([0, 0.5, 1])
        for row in below.reshape(-1, below.shape[-1]):
            nearer, farther = np.abs(np.diff(np.interp(places, graded.axes[0].edges, row)))
            if nearer - farther > _HEAP:
                return graded
    return job.request.grid


class _Survey(NamedTuple):
    """What a pilot says of one axis."""

    stretch: Stretch
    settled: bool
    escaping: Array  # The members that are still too far out at the farthest reach


def _computational_domain(job: Job, context: Context, block: Block) -> Grid:
    problem = job.request.problem
    ndim = job.request.grid.ndim
    guesses = [_first_guess(job, block, index) for index in range(ndim)]
    reach = _short_of_growth(job, block, guesses, _first_reach(job, block, guesses))
    stretches = None
    growth = 4.0
    for _ in range(_MOST_PILOTS):
        trial = stretches or [
            _reaching(ends, *guess, reach)
            for ends, guess in zip(problem.intervals, guesses, strict=True)
        ]
        grid = _grid(job, trial, [_PILOT_CELLS if ndim == 1 else default_cells(ndim) // 3] * ndim)
        # Far out, any wave is rough. To integrate it in every step would take far too long.
        try:
            equation = job.request.equation(block, HOST, grid)
            is_constant = not (problem.varies_in_time or problem.state_names)
            equation = equation.changed(integrates_faces=is_constant)
            equation = equation.on(equation.graded_grid() or grid, 0)
            # The plain flux would heat an oscillator, and widen its domain.
            if may_correct(job):
                corrected = needs_correction(job, context, equation).any()
                equation = equation.changed(corrected=bool(corrected))
            pilot = _pilot(job, context, equation)
        except FpgpuError as error:
            least = _FALL_BACK if isinstance(error, Outrun) else 1 / _FIRST_REACH[LINE]
            if stretches is None and reach > least:
                reach /= _FALL_BACK
                continue
            if isinstance(error, NegativeTerm | Outrun):  # That is no sign of an escape.
                raise
            raise type(error)(f"{error} {job.task.unconfined}") from None

        if equation.growth.any():  # It must not overshoot into cells that blow up.
            growth = min(growth, _CAUTIOUS_WIDENING)
        surveys = [
            _survey(job, equation.grid, index, pilot, trial[index], guesses[index][1], growth)
            for index in range(ndim)
        ]
        for each in surveys:
            block.refuse(each.escaping, ProblemError, job.task.unconfined)
        stretches = [each.stretch for each in surveys]
        if all(each.settled for each in surveys):
            return _grid(
                job, list(map(_final, stretches, problem.intervals)), job.request.grid.shape
            )
        widened = any(b.lo < a.lo or b.hi > a.hi for a, b in zip(trial, stretches, strict=True))
        growth = min(2 * growth, 1e3) if widened else 2.0
    raise ProblemError(f"No window was found that holds the answer. {job.task.unconfined}")


def _first_reach(job: Job, block: Block, guesses: list[tuple[float, float]]) -> float:
    """A pilot in the plane has too few cells to look far, so the drift is searched for it."""
    problem = job.request.problem
    reach = _FIRST_REACH[kind_of(problem.dimensions)]
    if reach == _FIRST_REACH[LINE] or job.request.times.size:  # In time, the start shows the way.
        return reach
    pairs = zip(problem.intervals, guesses, strict=True)
    whole = [_reaching(ends, *guess, _FIRST_REACH[LINE]) for ends, guess in pairs]
    grid = _grid(job, whole, [round(_SEARCHED_CELLS ** (1 / len(whole)))] * len(whole))
    cells = np.nonzero(resting_points(Terms(problem, grid, block)).any(axis=0))
    for axis, (centre, scale), own in zip(grid.axes, guesses, cells, strict=True):
        farthest = np.abs(axis.centres[own] - centre).max(initial=0) / scale
        reach = max(reach, _BEYOND_WELLS * float(farthest))
    return reach


def _short_of_growth(
    job: Job, block: Block, guesses: list[tuple[float, float]], reach: float
) -> float:
    """Wide cells let a trace of mass leap far out, where a negative loss would blow it up."""
    problem = job.request.problem
    if problem.loss_term is None:
        return reach

    def growth(reach: float) -> float:
        pairs = zip(problem.intervals, guesses, strict=True)
        stretches = [_reaching(ends, *guess, reach) for ends, guess in pairs]
        grid = _grid(job, stretches, [default_cells(len(stretches)) // 3] * len(stretches))
        try:
            return float(job.request.equation(block, HOST, grid).growth.max())
        except FpgpuError:
            return np.inf

    if not growth(reach):
        return reach
    times = job.request.times
    allowed = max(_FURTHER_GROWTH * growth(1.0), _E_FOLDS / times[-1] if times.any() else 0)
    while reach > _FALL_BACK and growth(reach) > allowed:
        reach /= _FALL_BACK
    return reach


def _grid(job: Job, stretches: list[Stretch], cells: list[int] | tuple[int, ...]) -> Grid:
    parts = zip(stretches, cells, job.request.problem.walls, strict=True)
    return Grid(tuple(Axis(each.edges(count), walls, each) for each, count, walls in parts))


def _first_guess(job: Job, block: Block, index: int) -> tuple[float, float]:
    """A centre and a scale: those of the start, of a wall, or 0 and 1."""
    problem = job.request.problem
    finite = [end for end in problem.intervals[index] if np.isfinite(end)]
    centre = (finite or [0.0])[0]
    scale = 0.0
    if problem.start_arguments:
        scope = Terms(problem, job.request.grid, block).parameters((-1, 1))
        arguments = np.broadcast_arrays(*start_arguments(problem, scope)[index])
        points = problem.start.quadrature(*arguments, axis=index)[0]  # type: ignore[union-attr]
        centre = float(np.median(points))
        scale = float(np.ptp([*points.ravel(), *finite]))
    for jumps in (each for each in problem.jump_terms if each.is_reset and problem.start is None):
        found = laws(Terms(problem, job.request.grid, block), jumps, NO_TIME)[0]
        centre = float(np.median([each[index].mean for each in found]))
    return centre, max(scale or 1.0, 1e-6 * abs(centre))


def _reaching(ends: tuple[float, float], centre: float, scale: float, reach: float) -> Stretch:
    if np.isfinite(ends).all():
        return Stretch(*ends)
    lo = centre - scale * reach if np.isinf(ends[0]) else ends[0]
    hi = centre + scale * reach if np.isinf(ends[1]) else ends[1]
    return Stretch(lo, hi, centre, scale * min(reach, 1))


def _survey(
    job: Job, grid: Grid, index: int, pilot: Pilot, last: Stretch, unit: float, growth: float
) -> _Survey:
    masses = pilot.masses
    axis = grid.axes[index]
    members = len(masses)
    if last.scale is None:
        return _Survey(last, True, np.zeros(1, bool))
    shares = marginal(masses / grid.volumes, grid, index).reshape(-1, axis.cells)
    shares = np.nan_to_num(shares / shares.sum(axis=1, keepdims=True))
    live = shares.any(axis=1)
    below = shares.cumsum(axis=1)
    if not live.any():
        raise ProblemError("There is no mass to find a window for. Give the domain finite ends.")
    low, middle, high = ((below[live] < level).sum(axis=1) for level in (0.16, 0.5, 0.84))
    spreads = (axis.edges[high + 1] - axis.edges[low]) / 2
    medians = axis.centres[middle]
    centre = float(medians.min() + medians.max()) / 2
    scale = float(max(np.sqrt(spreads.min() * spreads.max()), np.ptp(medians) / 2))
    # The variance should converge too, unless it has had every chance.
    second = shares * (axis.centres - (shares @ axis.centres)[:, None]) ** 2
    second = np.nan_to_num(second / second.sum(axis=1, keepdims=True))

    tail = _TAIL * pilot.tail
    outer = max(round(_OUTER_CELLS * axis.cells), 2)
    ends = [last.lo, last.hi]
    escaping = np.zeros(members, bool)
    settled = bool(scale > last.scale / 4 or scale < _SMALLEST * max(abs(centre), unit * 1e-30))
    for upper in np.flatnonzero(np.isinf(job.request.problem.intervals[index])):
        inward = np.s_[:: -1 if upper else 1]
        reach = abs(ends[upper] - centre)
        mass_out, second_out = (each[:, inward].cumsum(axis=1) for each in (shares, second))
        heavy = (reach > _HEAVY_REACH * scale) & (second_out[:, outer, None] > tail)
        beyond = np.where(heavy, mass_out, np.maximum(mass_out, second_out))
        if (crowded := beyond[:, outer] > tail).any():
            new = max(reach, abs(ends[upper] - last.centre)) * growth
            escaping |= crowded.reshape(members, -1).any(axis=1) & (reach > _FARTHEST * unit)
            settled = False
        else:
            spare = int((beyond.max(axis=0) < tail * _CUT).sum()) - round(_MARGIN * axis.cells)
            new = abs(axis.edges[inward][max(spare, 0)] - centre)
            settled &= bool(new * _SETTLED > reach or heavy.any())
        ends[upper] = centre + new * (1 if upper else -1)
    return _Survey(Stretch(ends[0], ends[1], centre, scale), settled, escaping)


def _final(stretch: Stretch, ends: tuple[float, float]) -> Stretch:
    """With round numbers, so that every backend comes to the same cells."""
    if stretch.scale is None:
        return stretch
    unit = 10 ** np.floor(np.log10(stretch.scale) - 1)
    centre, scale = (
        float(np.round(each / unit) * unit) for each in (stretch.centre, 2 * stretch.scale)
    )

    def outward(end: float) -> float:
        step = 10 ** np.floor(np.log10(abs(end - centre)) - 1)
        return centre + float(np.copysign(np.ceil(abs(end - centre) / step) * step, end - centre))

    lo, hi = (
        outward(a) if np.isinf(b) else b
        for a, b in zip((stretch.lo, stretch.hi), ends, strict=True)
    )
    return Stretch(lo, hi, centre, None if hi - lo < _EQUAL_UP_TO * stretch.scale else scale)
