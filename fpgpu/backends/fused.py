"""What the fused time loops of the CPU and of the GPU share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fpgpu.arrays import Array
from fpgpu.backends.base import March
from fpgpu.scheme.bdf import Leg, Trajectory
from fpgpu.scheme.coefficients import Coefficients
from fpgpu.scheme.grid import Grid
from fpgpu.scheme.operators import Operators, build_rates
from fpgpu.scheme.rates import Rates


@dataclass
class State:
    """The arrays that carry a block from one leg to the next, and those that it records in."""

    masses: Array  # (now or before, member, cell)
    books: Array  # (member, total or last gain, tally), always float64
    repaired: Array
    cycles: Array
    failed: Array
    recorded: Array  # (member, slot, cell)
    tallies: Array  # (member, slot, tally)

    @classmethod
    def start(cls, ops: Operators, job: March) -> "State":
        """The state at t = 0."""
        xp, members, grid = ops.xp, job.members, job.grid
        masses = xp.empty((2, members, grid.size), dtype=job.dtype)
        masses[...] = ops.upload(job.start)
        return cls(
            masses,
            xp.zeros((members, 2, grid.tallies)),
            xp.zeros(members),
            xp.zeros(members, dtype="int64"),
            xp.zeros(members, dtype="bool"),
            xp.empty((members, job.slots, grid.size), dtype=job.dtype),
            xp.empty((members, job.slots, grid.tallies)),
        )

    def trajectory(self, ops: Operators) -> Trajectory:
        """What was recorded, on the host."""
        host = ops.download
        return Trajectory(
            host(self.recorded),
            host(self.tallies),
            host(self.repaired),
            host(self.cycles),
            host(self.failed),
        )


def assembled(
    ops: Operators, job: March, legs: Iterable[Leg], grids: tuple[Grid, ...]
) -> Iterator[tuple[Leg, Coefficients, list[Rates]]]:
    """Each leg with its coefficients on the device, and its rates on ever coarser `grids`.

    Rates are shaped (step, member, cell), with one step if they do not vary.
    """
    rates: list[Rates] = []
    for leg in legs:
        stack = level = leg.coefficients.map(ops.upload)
        if leg.fresh:
            leading = (len(leg) if stack.rates_vary else 1, job.members)
            rates = [build_rates(ops, grids[0], level, leading)]
            for finer in grids[:-1]:
                level = level.coarsened(finer, ops.xp)
                rates.append(build_rates(ops, finer.coarse, level, leading))
        yield leg, stack, rates
