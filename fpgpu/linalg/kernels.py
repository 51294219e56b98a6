"""The kernels of the method, gathered so that a backend can replace any of them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np

from fpgpu.arrays import Array, at, total, typed
from fpgpu.flux import chang_cooper, corrected
from fpgpu.flux.banded import Banded
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator, Transfer
from fpgpu.flux.jumps import Spread
from fpgpu.flux.returns import return_relays
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.resampling import Stencil, transfer
from fpgpu.limits import LINE
from fpgpu.linalg.direct import small_solver
from fpgpu.linalg.explicit.passes import Passes
from fpgpu.linalg.multigrid import factorisation, smoother
from fpgpu.linalg.tridiagonal import exact_cycle
from fpgpu.linalg.tridiagonal.thomas import Thomas

_WIDE_BATCH = 300  # Free: from this many members on, NumPy is quicker with the Thomas algorithm.


class Kernels:
    """The NumPy reference. The cycles and the time loop reach their arrays only through this."""

    xp: Any = np

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype

    def upload(self, values: Array) -> Array:
        """A host array on the device: floats in the working type, and integers as int32."""
        return np.asarray(values, self.dtype if values.dtype.kind == "f" else np.int32)

    def download(self, values: Array) -> Array:
        """A device array on the host."""
        return values

    def resident(self, values: Array) -> Array:
        """A device array that stays there, in a form that NumPy's functions take."""
        return values

    def contiguous(self, values: Array) -> Array:
        """`values` in C order and writable, as a kernel takes them."""
        return np.require(values, None, ["C", "W"])

    def filled(self, values: Array, shape: tuple[int, ...]) -> Array:
        """`values` broadcast to `shape`, and laid out as the kernels like it."""
        # On a line, members vary fastest: every slice of cells is then a run of whole rows.
        order: Any = "F" if len(shape) == 2 else "C"
        return np.require(
            values if values.shape == shape else np.broadcast_to(values, shape), None, [order, "W"]
        )

    def assemble(
        self,
        velocity: Array,
        diffusion: Array,
        axis: Axis,
        position: int,
        shape: tuple[int, ...],
        ndim: int,
    ) -> tuple[Array, Array]:
        """Chang–Cooper rates (down, up) along one axis, each of `shape` with `ndim` cell axes."""
        down, up = chang_cooper.jump_rates(velocity, diffusion, axis, position)
        return self.filled(down, shape), self.filled(up, shape)

    def assemble_corrected(
        self, velocity: Array, diffusion: Array, logs: Array, axis: Axis, position: int
    ) -> tuple[Array, Array]:
        """The same in the plane, for the corrected flux of the density exp(logs)."""
        factor = corrected.flux_factor(velocity, diffusion, logs, axis, position)
        down, up = chang_cooper.jump_rates(velocity, diffusion, axis, position)
        return down * factor[at(position, slice(-1))], up * factor[at(position, slice(1, None))]

    def logarithms(self, masses: Array, volumes: Array) -> Array:
        """The logarithm of the density's size, which is finite."""
        tiny = float(np.finfo(self.dtype).tiny)
        return typed(self.xp.log(self.xp.abs(masses) / volumes + tiny))

    def extrapolated(self, now: Array, before: Array, ratio: float) -> Array:
        """now + ratio·(now − before)."""
        ahead = now - before
        ahead *= ratio
        ahead += now
        return ahead

    def diagonal(self, system: Generator) -> Array:
        """Each cell's total outflow."""
        return system.diagonal()

    def factor_lines(self, line: Generator, axis: Axis, position: int) -> Any:
        """Factor all lines of a grid along one axis. `line` has the rates of that axis alone."""
        shape = line.sink.swapaxes(position, -1).shape

        def batch(values: Array) -> Array:
            lines = values.swapaxes(position, -1).reshape(-1, axis.cells)
            return self.filled(lines, lines.shape)

        down, up, sink = map(batch, (*line.down, *line.up, line.sink))
        solve = self.tridiagonal(Generator((down,), (up,), sink))
        return lambda rhs: self.contiguous(solve(batch(rhs)).reshape(shape).swapaxes(position, -1))

    def solve_lines(self, factors: Any, rhs: Array) -> Array:
        """Solve on all those lines. It may overwrite `rhs`."""
        return typed(factors(rhs))

    def factored_corrections(
        self,
        splitting: factorisation.Splitting,
        x: Array,
        rhs: Array,
        progress: factorisation.FactorisationState,
    ) -> None:
        """Improve x in place, as far as `progress` goes."""
        residual, size, limit, verdict, count = progress
        where = self.xp.where
        while (going := verdict == factorisation.GOING).any():
            change = residual
            for lines in splitting.lines[:-1]:
                change = self.solve_lines(lines, change)
                change *= splitting.shift
            x += where(going, self.solve_lines(splitting.lines[-1], change), 0)
            residual = self.residual(splitting.system, splitting.diagonal, x, rhs)
            count += going
            before = size
            size = self.norm(residual)
            # The first correction may roughen the residual, and shows nothing of the pace.
            pace = where(count > 1, size / before, 0)
            hopeful = size * pace ** (factorisation.MOST_CORRECTIONS - count) <= limit
            missed = where(hopeful, factorisation.GOING, factorisation.TOO_SLOW)
            now = where(size <= limit, factorisation.SOLVED, missed)
            verdict[...] = where(going, now, verdict)

    def coarsest(self, system: Generator, grid: Grid, closed: bool) -> Callable[[Array], Array]:
        """An exact solve on a small plane. It gives NaN for a member that is singular.

        A `closed` system has no sink, and is solved as `bordered` describes.
        """
        return small_solver(self, system, closed)

    def tridiagonal(self, system: Generator) -> Callable[[Array], Array]:
        """Factor a batch of systems along their last axis. The solve may overwrite its argument."""
        if len(system.sink) >= _WIDE_BATCH and not is_ring(system):
            return Thomas(system).solve
        return ExactCycle.factor(self, system).solve

    def transposed_tridiagonal(self, system: Generator) -> Callable[[Array], Array]:
        """The same for the transposed systems, on the host."""
        return ExactCycle.factor(self, system).solve_transposed

    def eliminate(self, system: Generator) -> tuple[Any, Generator]:
        """One level of the tridiagonal factorisation."""
        return exact_cycle.eliminate(system)

    def reduce_pairs(self, pairs: Any, rhs: Array) -> tuple[Any, Array]:
        """One level down in the tridiagonal solve."""
        return exact_cycle.reduce_pairs(pairs, rhs)

    def expand_pairs(self, pairs: Any, own: Any, coarse: Array) -> Array:
        """One level up in the tridiagonal solve."""
        return exact_cycle.expand_pairs(pairs, own, coarse)

    def solve_smallest(self, system: Generator, rhs: Array) -> Array:
        """The bottom of the tridiagonal solve."""
        return exact_cycle.solve_smallest(system, rhs)

    def smooth(
        self, system: Generator, diagonal: Array, grid: Grid, x: Array, rhs: Array, sweeps: int
    ) -> None:
        """Red-black Gauss–Seidel sweeps, in place."""
        smoother.smooth(system, diagonal, grid, x, rhs, sweeps)

    def residual(self, system: Generator, diagonal: Array, x: Array, rhs: Array) -> Array:
        """rhs − A x."""
        return smoother.residual(system, diagonal, x, rhs)

    def restrict(self, stencils: tuple[Stencil, ...], fine: Array) -> Array:
        """A fine residual on the coarse grid."""
        return transfer(stencils, fine)

    def prolong(self, stencils: tuple[Stencil, ...], coarse: Array, fine: Array) -> None:
        """Add a coarse correction to `fine`."""
        fine += transfer(stencils, coarse)

    def passes(self, matrix: Banded) -> Passes:
        """What multiplies by a matrix again and again."""
        return Passes(matrix)

    def may_be_negative(self, values: Array) -> bool:
        """False only if nothing is negative. A device says True rather than wait to find out."""
        return bool(values.min() < 0)

    def norm(self, values: Array) -> Array:
        """Each member's L1 norm."""
        return total(self.xp.abs(values))


def is_ring(system: Generator) -> bool:
    """Whether the ends of some line are joined."""
    return bool(system.down[0][:, 0].any() or system.up[0][:, -1].any())


def upload_stencils(kernels: Kernels, stencils: list[Stencil]) -> tuple[Stencil, ...]:
    """Transfer tables on the device."""
    return tuple(
        Stencil(kernels.upload(indices), kernels.upload(weights)) for indices, weights in stencils
    )


def jump_rates(
    kernels: Kernels,
    grid: Grid,
    coefficients: Coefficients,
    shape: tuple[int, ...],
    logs: Array | None,
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The rates down and up each axis: with `logs` those of the corrected flux."""
    axes = zip(
        coefficients.velocity, coefficients.diffusion, grid.axes, grid.cell_axes, strict=True
    )
    downs, ups = zip(
        *(
            kernels.assemble(velocity, diffusion, axis, position, shape, grid.ndim)
            if logs is None
            else kernels.assemble_corrected(velocity, diffusion, logs, axis, position)
            for velocity, diffusion, axis, position in axes
        ),
        strict=True,
    )
    return downs, ups


def build_generator(
    kernels: Kernels,
    grid: Grid,
    coefficients: Coefficients,
    leading: tuple[int, ...],
    logs: Array | None = None,
) -> Generator:
    """The generator of some coefficients, with arrays shaped (*leading, *cells)."""
    shape = (*leading, *grid.shape)
    loss = None if coefficients.loss is None else kernels.filled(coefficients.loss, shape)
    downs, ups = jump_rates(kernels, grid, coefficients, shape, logs)
    exits, feeds = chang_cooper.wall_rates(coefficients, grid, kernels.xp)

    overshoots = _overshoots(coefficients)
    room = None
    sunk = loss
    if cuts := coefficients.cuts:
        pairs = zip(chain(*zip(downs, ups, strict=True)), cuts.scales, cuts.escapes, strict=True)
        rates = [kernels.filled(own * scale + escape, shape) for own, scale, escape in pairs]
        downs, ups = (tuple(rates[upper::2]) for upper in (0, 1))
        overshoots = (overshoots or (None,) * len(grid.walls)) + cuts.exits
        sunk = sum((each for each in (loss, *cuts.exits) if each is not None), 0 * cuts.room)
        room = kernels.filled(cuts.room, shape)

    def summed(walls: Iterable[int], loss: Array | None = None) -> Array:
        rates: Array = kernels.xp.zeros_like(downs[0])
        if loss is not None:
            rates += loss
        for wall in walls:
            rates[at(*grid.beside(wall)[1:])] += exits[wall]
            if overshoots and overshoots[wall] is not None:
                rates += overshoots[wall]
        return rates

    leaking = [index for index, wall in enumerate(grid.walls) if wall.leaks]
    returning = [index for index in leaking if grid.walls[index].returns]
    transfers = []
    spreads = []
    for wall in returning:
        leaving = summed([wall])
        if grid.kind == LINE:  # All of it lands in one place.
            place = landing(coefficients, grid, wall, kernels.xp)
            transfers.append(Transfer(leaving, kernels.filled(place, shape)))
        else:
            relays = return_relays(coefficients.walls[wall], grid, wall)
            spreads.append(Spread(leaving, leaving, relays))
    lands = returning or coefficients.jumps
    final_sink = summed(set(leaking) - set(returning), sunk) if lands else None
    sink = summed(leaking, sunk)
    for jumps in coefficients.jumps:
        landed = kernels.filled(jumps.rates * jumps.inside, shape)
        sink += landed
        if jumps.landing is None:
            spreads.append(Spread(kernels.filled(jumps.rates, shape), landed, jumps.relays[0]))
        else:
            transfers.append(Transfer(landed, kernels.filled(jumps.landing, shape)))
    onward = tuple(transfers), final_sink, tuple(spreads), overshoots, room
    return Generator(downs, ups, sink, tuple(exits), tuple(feeds), loss, *onward)


def _overshoots(coefficients: Coefficients) -> tuple[Array | None, ...]:
    by_jump = [
        [None if share is None else each.rates * share for share in each.past]
        for each in coefficients.jumps
    ]
    return tuple(None if a[0] is None else reduce(np.add, a) for a in zip(*by_jump, strict=True))


def landing(coefficients: Coefficients, grid: Grid, wall: int, xp: Any = np) -> Array:
    """A unit mass at a wall's point of return, shared between the nearest two cells."""
    place = coefficients.walls[wall][0]  # It counts cells.
    index = xp.asarray(np.arange(grid.size, dtype=place.dtype))
    return typed(xp.maximum(1 - xp.abs(index - place), 0))


@dataclass(frozen=True)
class ExactCycle:
    """A factored batch of tridiagonal systems, cyclic or not, along the last axis."""

    kernels: Kernels
    levels: list[Any]
    smallest: Generator

    @classmethod
    def factor(cls, kernels: Kernels, system: Generator) -> "ExactCycle":
        """Coarsen by three until one or two cells remain."""
        levels = []
        while system.sink.shape[-1] > 2:
            pairs, system = kernels.eliminate(system)
            levels.append(pairs)
        return cls(kernels, levels, system)

    def solve(self, rhs: Array) -> Array:
        """One exact cycle, which solves the systems."""
        owns = []
        for pairs in self.levels:
            own, rhs = self.kernels.reduce_pairs(pairs, rhs)
            owns.append(own)
        x = self.kernels.solve_smallest(self.smallest, rhs)
        for pairs, own in zip(self.levels[::-1], owns[::-1], strict=True):
            x = self.kernels.expand_pairs(pairs, own, x)
        return x

    def solve_transposed(self, rhs: Array) -> Array:
        """The same cycle with its restriction and its prolongation exchanged."""
        given = []
        for pairs in self.levels:
            given.append(rhs)
            rhs = exact_cycle.reduce_transposed(pairs, rhs)
        x = exact_cycle.solve_smallest(self.smallest, rhs, transpose=True)
        for pairs, fine in zip(self.levels[::-1], given[::-1], strict=True):
            x = exact_cycle.expand_transposed(pairs, fine, x)
        return x
