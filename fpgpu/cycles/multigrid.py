"""The factor-three V-cycle in the plane, for one member."""

from collections.abc import Callable

from fpgpu.arrays import Array
from fpgpu.cycles import transfers
from fpgpu.cycles.operators import Operators, build_rates, upload_stencils
from fpgpu.cycles.sparse_direct import SparseDirect
from fpgpu.cycles.two_level import bordered
from fpgpu.discretization.coefficients import Coefficients
from fpgpu.discretization.grid import Grid
from fpgpu.discretization.rates import Rates, System
from fpgpu.model.options import RedBlack

# A very coarse grid is mostly upwind diffusion and corrects poorly. So coarsening stops where a
# direct solve is already cheap: it costs about as much for a cell as smoothing this many does,
_DIRECT_COST = 70
# and within these numbers of cells, below which it is free and above which it fills in badly.
_COARSEST = (27**2, 100**2)


class Direct:
    """The sparse direct solve, which runs on the host, for arrays on the device."""

    def __init__(self, ops: Operators, system: System) -> None:
        self._ops = ops
        down, up = (tuple(map(ops.download, rates)) for rates in (system.down, system.up))
        self._factors = SparseDirect(System(down, up, ops.download(system.sink)))

    def solve(self, rhs: Array) -> Array:
        """The solution for one right-hand side."""
        return self._ops.upload(self._factors.solve(self._ops.download(rhs)))

    def steady_state(self) -> Array:
        """The masses at rest."""
        return self._ops.upload(self._factors.steady_state())


class Level:
    """One grid's system, and its two smoothers."""

    def __init__(self, ops: Operators, grid: Grid, system: System) -> None:
        self.ops, self.grid, self.system = ops, grid, system
        self.diagonal = system.diagonal()
        self._lines: dict[tuple[int, int], Callable[[Array], Array]] = {}

    def residual(self, x: Array, rhs: Array) -> Array:
        """rhs − A x."""
        return self.ops.residual(self.system, self.diagonal, x, rhs)

    def smooth(self, x: Array, rhs: Array, sweeps: int, by_lines: bool) -> None:
        """Red-black smoothing by points, or by lines in both directions."""
        if not by_lines:
            self.ops.smooth(self.system, self.diagonal, self.grid, x, rhs, sweeps)
            return
        # One round of lines does about as much work as three sweeps of points.
        for _ in range(-(-sweeps // 3)):
            for direction in (0, 1):
                for colour in (0, 1):
                    lines = self._view(x, direction, colour)
                    remainder = self._batch(self.residual(x, rhs), direction, colour)
                    lines += self._factors(direction, colour)(remainder)

    @staticmethod
    def _view(values: Array, direction: int, colour: int) -> Array:
        """Every second line along one direction, as (line, cell)."""
        lines: Array = values[0] if direction else values[0].T
        return lines[colour::2]

    def _batch(self, values: Array, direction: int, colour: int) -> Array:
        lines = self._view(values, direction, colour)
        return self.ops.filled(lines, lines.shape)

    def _factors(self, direction: int, colour: int) -> Callable[[Array], Array]:
        if (direction, colour) not in self._lines:
            down, up = self.system.down, self.system.up
            # For a line on its own, jumps to the other lines are one more sink.
            sink = self.system.sink + down[1 - direction] + up[1 - direction]
            parts = [
                self._batch(each, direction, colour)
                for each in (down[direction], up[direction], sink)
            ]
            system = System((parts[0],), (parts[1],), parts[2])
            self._lines[direction, colour] = self.ops.tridiagonal(system)
        return self._lines[direction, colour]


class Multigrid:
    """Rediscretised operators on ever coarser grids, with a direct solve on the last."""

    def __init__(self, ops: Operators, grid: Grid, settings: RedBlack) -> None:
        self._ops, self._settings = ops, settings
        small_enough = max(_COARSEST[0], min(grid.size // _DIRECT_COST, _COARSEST[1]))
        self._grids = [grid, grid.coarse]
        while self._grids[-1].size > small_enough:
            self._grids.append(self._grids[-1].coarse)
        self._restrictions, self._prolongations = (
            [upload_stencils(ops, [build(axis) for axis in each.axes]) for each in self._grids[:-1]]
            for build in (transfers.aggregation, transfers.linear)
        )

    def assemble(self, rates: Rates, coefficients: Coefficients) -> None:
        """Take the finest rates, and rediscretise their coefficients on the other grids."""
        self._rates = [rates]
        for grid in self._grids[:-1]:
            coefficients = coefficients.coarsened(grid, self._ops.xp)
            self._rates.append(build_rates(self._ops, grid.coarse, coefficients, (1,)))

    def factor(self, finest: Level, shift: float, closed: bool) -> None:
        """Prepare the coarse levels. A `closed` system has no sink and is singular."""
        self._levels = [finest] + [
            Level(self._ops, grid, rates.system(shift))
            for grid, rates in zip(self._grids[1:-1], self._rates[1:-1], strict=True)
        ]
        direct = Direct(self._ops, self._rates[-1].system(shift))
        self._solve_coarsest: Callable[[Array], Array] = (
            bordered(direct.solve, direct.steady_state()) if closed else direct.solve
        )

    def cycle(self, x: Array, rhs: Array, by_lines: bool, depth: int = 0) -> None:
        """One V-cycle, in place."""
        level = self._levels[depth]
        level.smooth(x, rhs, self._settings.pre, by_lines)
        coarse_rhs = self._ops.restrict(self._restrictions[depth], level.residual(x, rhs))
        if depth + 1 == len(self._levels):
            correction = self._solve_coarsest(coarse_rhs)
        else:
            correction = self._ops.xp.zeros_like(coarse_rhs)
            self.cycle(correction, coarse_rhs, by_lines, depth + 1)
        self._ops.prolong(self._prolongations[depth], correction, x)
        level.smooth(x, rhs, self._settings.post, by_lines)
