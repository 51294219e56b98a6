"""The named groups of arguments that the fused time loops take, on the CPU and on the GPU.

Numba takes these tuples as they are, and `cuda/structs.py` declares a C++ struct with the same
fields for each. An axis of length 1 broadcasts, and an absent array has no elements.
"""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.programs.coupling import ABSENT, Results
from fpgpu.backends.base import Integration
from fpgpu.flux.chang_cooper import wall_rates
from fpgpu.flux.coefficients import Coefficients, SeparableDrift, SeparableNoise
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Axis, Grid
from fpgpu.linalg.kernels import Kernels, build_generator
from fpgpu.model.options import RedBlack
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.envelope import FLOWS, Envelope

# The flows on a line, in the order of `Trajectory.totals`
LOWER_WALL, UPPER_WALL, LOSS, SOURCE = range(FLOWS)
# `Outputs.sums` has two halves. Each holds six moments as for `named_moments`, each flow's total
# and both outflows. The envelope has its tail floor in place of the least density.
VALUES, ERRORS = range(2)
FLOOR = 3
MOMENTS = 6
TOTALS = MOMENTS
OUTFLOWS = TOTALS + FLOWS
SUMS = OUTFLOWS + 2


class State(NamedTuple):
    """What carries a block from one batch to the next."""

    now: Array  # Masses, (member, cell)
    before: Array
    totals: Array  # (member, flow), always float64
    increments: Array  # What the last step added to the totals
    cycles: Array  # (member,), as in `Trajectory`
    failed: Array


class Record(NamedTuple):
    """Where the steps that are recorded leave their results."""

    masses: Array  # (member, output, cell)
    # (each flow and then both outflows, member, output): NumPy is slow along a short last axis.
    totals: Array


class Outputs(NamedTuple):
    """The same for a method that also gives an `Envelope`."""

    density: Array  # (member, output, cell)
    sums: Array  # (VALUES or ERRORS, one of the SUMS, member, output)
    last_envelope: Array  # (member, cell)
    is_signed: Array  # (member,): whether the density may rightly be negative


class Faces(NamedTuple):
    """The flux's coefficients, (step, member, face), for a loop that assembles its own rates."""

    velocity: Array
    diffusion: Array


class Jumps(NamedTuple):
    """Assembled rates, (step, member, cell), as in `Generator`."""

    down: Array
    up: Array
    leak: Array


class Exchange(NamedTuple):
    """How mass leaves and enters the line."""

    lower_exit: Array  # Rates into each wall, (step, member)
    upper_exit: Array
    loss: Array  # (step, member, cell)
    source: Array


class Feeds(NamedTuple):
    """What the walls give the line, (step, member): mass in unit time, and places of return."""

    lower: Array
    upper: Array
    lower_return: Array
    upper_return: Array


class Smoothing(NamedTuple):
    """The counts of `RedBlack`, and whether the line is a ring."""

    pre: int
    post: int
    max_cycles: int
    ring: int


class Lines(NamedTuple):
    """The factors of all lines of the plane along one axis, as (member, x, y).

    Cells are eliminated in order, and `inverse` holds the reciprocals of their pivots. On a ring
    that leaves each cell with jumps to the last one and from it. Otherwise those two are unread.
    """

    along_y: int
    ring: int
    down: Array
    up: Array
    inverse: Array
    to_last: Array
    from_last: Array

    @classmethod
    def unfactored(cls, kernels: Kernels, line: Generator, axis: Axis, position: int) -> "Lines":
        """With room for the factors."""
        ring = int(axis.periodic)
        room = kernels.xp.empty((1 + 2 * ring, *line.sink.shape), dtype=kernels.dtype)
        return cls(
            position + 2, ring, line.down[0], line.up[0], room[0], room[ring], room[2 * ring]
        )


def begin(kernels: Kernels, job: Integration, kept: int = 0) -> tuple[State, Record]:
    """The state at t = 0, and room for the results: with masses in all outputs, or in `kept`."""
    xp = kernels.xp
    members = job.members
    cells = job.grid.size
    masses = xp.empty((2, members, cells), dtype=job.dtype)
    masses[...] = kernels.upload(job.start)
    state = State(
        now=masses[0],
        before=masses[1],
        totals=xp.zeros((members, FLOWS)),
        increments=xp.zeros((members, FLOWS)),
        cycles=xp.zeros(members, dtype="int64"),
        failed=xp.zeros(members, dtype="bool"),
    )
    recorded = xp.empty((members, kept or job.output_count, cells), dtype=job.dtype)
    return state, Record(recorded, xp.empty((FLOWS + 2, members, job.output_count)))


def trajectory(kernels: Kernels, state: State, record: Record) -> Trajectory:
    """What was recorded."""
    arrays = (record.masses, record.totals, state.cycles, state.failed)
    masses, totals, cycles, failed = map(kernels.resident, arrays)
    totals = totals.swapaxes(0, 1).swapaxes(1, 2)
    direct, unsettled = np.zeros((2, len(masses)), bool)
    flows = totals[..., :FLOWS]
    outflow = totals[..., FLOWS:]
    return Trajectory(masses, flows, outflow, cycles, failed, direct, unsettled)


def places_of_outputs(job: Integration) -> Array:
    """Where in a `Record` the masses of each output go, or -1 if they are only summed."""
    if job.kept is None:
        return np.arange(job.output_count)
    places = np.full(job.output_count, -1)
    places[job.kept] = np.arange(len(job.kept))
    return places


def outputs_for(xp: Any, job: Integration, signed: Array) -> Outputs:
    """Room for all outputs."""
    return Outputs(
        xp.empty((job.members, job.output_count, job.grid.size), dtype=job.dtype),
        xp.empty((2, SUMS, job.members, job.output_count)),
        xp.empty((job.members, job.grid.size), dtype=job.dtype),
        signed,
    )


def enveloped(outputs: Outputs, solves: int) -> tuple[Trajectory, Envelope]:
    """What was recorded, by so many solves for each member."""
    sums = outputs.sums
    values = sums[VALUES]
    errors = sums[ERRORS]
    flows = sums.T.swapaxes(0, 1)  # (member, output, sum, half)
    never = np.zeros(1, bool)
    trajectory = Trajectory(
        outputs.density,
        flows[..., TOTALS:OUTFLOWS, VALUES],
        flows[..., OUTFLOWS:, VALUES],
        np.array([solves]),
        never,
        never,
        never,
        named_moments(values[:TOTALS]),
        holds_density=True,
    )
    envelope = Envelope(
        errors[0],
        errors[1],
        errors[2],
        flows[..., TOTALS:OUTFLOWS, ERRORS],
        flows[..., OUTFLOWS:, ERRORS],
        errors[FLOOR],
        outputs.last_envelope,
    )
    return trajectory, envelope


def separable(kernels: Kernels, stack: Coefficients) -> tuple[SeparableDrift, SeparableNoise]:
    """The separable parts of coefficients that are on the device."""
    absent = kernels.xp.empty((0, 0, 0), dtype=kernels.dtype)
    drift = stack.separable or SeparableDrift(absent, absent)
    return drift, stack.noise or SeparableNoise(absent, absent, absent)


def exchange(
    kernels: Kernels, grid: Grid, stack: Coefficients, supplied: bool = True
) -> tuple[Exchange, Feeds]:
    """What leaves the line, and if it is `supplied` what enters, for coefficients on the device."""
    none = kernels.xp.empty((0, 0), dtype=kernels.dtype)
    no_cells = none[None]
    on_walls = [none] * 6
    if grid.has_open_wall:
        exits, feeds = wall_rates(stack.expanded(np.s_[:: grid.size], kernels.xp), grid, kernels.xp)
        pairs = zip(grid.walls, stack.walls, strict=True)
        places = [arguments[0][..., 0] if wall.returns else None for wall, arguments in pairs]
        given = exits + (feeds if supplied else [None, None]) + places
        on_walls = [none if each is None else kernels.contiguous(each) for each in given]
    loss = no_cells if stack.loss is None else kernels.contiguous(stack.loss)
    source = no_cells if stack.source is None or not supplied else kernels.contiguous(stack.source)
    return Exchange(on_walls[0], on_walls[1], loss, source), Feeds._make(on_walls[2:])


def coupled(
    kernels: Kernels, grid: Grid, stack: Coefficients, results: Results, registers: Array
) -> tuple[Faces, Exchange, Feeds]:
    """The same as views of a program's registers, (member, register, place).

    Only the source and the places of return are those of `stack`.
    """

    def view(register: int, length: int | None = None) -> Array:
        if register == ABSENT:
            return typed(kernels.xp.empty((0, 0, 0) if length else (0, 0)))
        return registers[None, :, register, slice(length) if length else 0]

    on_walls = [view(each) for each in results[3:]]
    given, returns = exchange(kernels, grid, stack)
    faces = Faces._make(view(each, grid.size + 1) for each in results[:2])
    return (
        faces,
        Exchange(on_walls[0], on_walls[1], view(results.loss, grid.size), given.source),
        Feeds(on_walls[2], on_walls[3], returns.lower_return, returns.upper_return),
    )


def jumps(kernels: Kernels, grid: Grid, stack: Coefficients, steps: int, members: int) -> Jumps:
    """The rates of coefficients that are on the device, for one step if they do not vary."""
    rates = build_generator(kernels, grid, stack, (steps if stack.rates_vary else 1, members))
    return Jumps(rates.down[0], rates.up[0], rates.sink)


def jumps_on_both_grids(
    kernels: Kernels, job: Integration, stack: Coefficients, steps: int
) -> tuple[Jumps, Jumps]:
    """The same on the fine grid, and rediscretised on the coarse one."""
    grid = job.grid
    coarse = stack.coarsened(job.grid, kernels.xp)
    return (
        jumps(kernels, grid, stack, steps, job.members),
        jumps(kernels, grid.coarse, coarse, steps, job.members),
    )


def smoothing(settings: RedBlack, grid: Grid) -> Smoothing:
    """The counts of a two-level cycle on a line."""
    return Smoothing(settings.pre, settings.post, settings.max_cycles, int(grid.axes[0].periodic))


def named_moments(sums: Array) -> Answer:
    """The fields of `moments.moments`, from the six sums that a kernel gives for each line."""
    return {
        q.MASS: sums[0],
        q.MEAN: sums[1],
        q.VARIANCE: sums[2],
        q.LEAST_DENSITY: sums[3].min(axis=1) if sums.ndim > 2 else sums[3],
        q.WALL_MASS: sums[4:].swapaxes(0, 1).swapaxes(1, -1),
    }
