"""The factor-three V-cycle on several axes."""

import itertools
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

from fpgpu.arrays import Array
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.generator import Generator
from fpgpu.grid.axes import Grid
from fpgpu.linalg.kernels import Kernels, build_generator, upload_stencils
from fpgpu.linalg.multigrid import transfers
from fpgpu.model.options import RedBlack

# Free: a very coarse grid corrects poorly, so coarsening stops where a direct solve is cheap. That
# costs about as much for a cell as smoothing so many does.
_DIRECT_COST = 70
_COARSEST = (27**2, 100**2)  # Free: the fewest and the most cells of the coarsest grid


class Level:
    """One grid's system, and its two smoothers."""

    def __init__(self, kernels: Kernels, grid: Grid, system: Generator) -> None:
        self.kernels = kernels
        self.grid = grid
        self.system = system
        self.diagonal = kernels.diagonal(system)

    def residual(self, x: Array, rhs: Array) -> Array:
        """rhs − A x."""
        return self.kernels.residual(self.system, self.diagonal, x, rhs)

    def factor_lines(self, sinks: list[Array]) -> list[Any]:
        """The factors of the lines along each axis, which have these sinks."""
        grid = self.grid
        system = self.system
        parts = zip(system.down, system.up, sinks, grid.axes, grid.cell_axes, strict=True)
        return [
            self.kernels.factor_lines(Generator((down,), (up,), sink), axis, position)
            for down, up, sink, axis, position in parts
        ]

    @cached_property
    def _lines(self) -> list[Any]:
        # For a line on its own, jumps to the other lines are one more sink.
        system = self.system
        across = map(self.grid.others, range(self.grid.ndim))
        sinks = [sum((system.down[k] + system.up[k] for k in a), system.sink) for a in across]
        return self.factor_lines(sinks)

    def _lines_of_colour(self, index: int, colour: int) -> Iterator[tuple[slice, ...]]:
        """The lines along one axis are coloured as the squares of a chessboard."""
        for firsts in itertools.product((0, 1), repeat=self.grid.ndim - 1):
            if sum(firsts) % 2 == colour:
                across = [slice(first, None, 2) for first in firsts]
                yield (slice(None), *across[:index], slice(None), *across[index:])

    def smooth(self, x: Array, rhs: Array, sweeps: int, by_lines: bool) -> None:
        """Red-black smoothing by points, or by lines along each axis."""
        if not by_lines:
            self.kernels.smooth(self.system, self.diagonal, self.grid, x, rhs, sweeps)
            return
        # One round of lines does about as much work as three sweeps of points.
        for _ in range(-(-sweeps // 3)):
            for index, colour in itertools.product(range(self.grid.ndim), (0, 1)):
                change = self.kernels.solve_lines(self._lines[index], self.residual(x, rhs))
                for lines in self._lines_of_colour(index, colour):
                    x[lines] += change[lines]


class Multigrid:
    """Rediscretised operators on ever coarser grids, with a direct solve on the last."""

    def __init__(self, kernels: Kernels, grid: Grid, members: int, settings: RedBlack) -> None:
        self._kernels = kernels
        self._members = members
        self._settings = settings
        small_enough = max(_COARSEST[0], min(grid.size // _DIRECT_COST, _COARSEST[1]))
        self._grids = [grid, grid.coarse]
        while self._grids[-1].size > small_enough:
            self._grids.append(self._grids[-1].coarse)
        self._restrictions, self._prolongations = (
            [
                upload_stencils(kernels, [build(axis) for axis in each.axes])
                for each in self._grids[:-1]
            ]
            for build in (transfers.aggregation, transfers.linear)
        )

    def assemble(self, coefficients: Coefficients) -> None:
        """Rediscretise the finest coefficients on the other grids."""
        self._rates = []
        for grid in self._grids[:-1]:
            coefficients = coefficients.coarsened(grid, self._kernels.xp)
            self._rates.append(
                build_generator(self._kernels, grid.coarse, coefficients, (self._members,))
            )

    def factor(self, shift: float, closed: bool) -> None:
        """Prepare the coarse levels. A `closed` system has no sink and is singular."""
        *systems, last = (rates.shifted(shift) for rates in self._rates)
        self._levels = list(map(partial(Level, self._kernels), self._grids[1:], systems))
        self._solve_coarsest = self._kernels.coarsest(last, self._grids[-1], closed)

    def cycle(self, level: Level, x: Array, rhs: Array, by_lines: bool, depth: int = 0) -> None:
        """One V-cycle from the finest `level`, in place."""
        level.smooth(x, rhs, self._settings.pre, by_lines)
        coarse_rhs = self._kernels.restrict(self._restrictions[depth], level.residual(x, rhs))
        if depth == len(self._levels):
            correction = self._solve_coarsest(coarse_rhs)
        else:
            correction = self._kernels.xp.zeros_like(coarse_rhs)
            self.cycle(self._levels[depth], correction, coarse_rhs, by_lines, depth + 1)
        self._kernels.prolong(self._prolongations[depth], correction, x)
        level.smooth(x, rhs, self._settings.post, by_lines)
