"""The time loop: backward differentiation formulas of order one and two.

Each step solves (1/weight − L) new = history/weight + source, where
history = now + momentum·(now − before). The fused kernels mirror this file.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fpgpu.arrays import Array
from fpgpu.scheme.coefficients import Coefficients
from fpgpu.scheme.grid import ADDED, LOST, at
from fpgpu.scheme.linear import LinearSolver
from fpgpu.scheme.operators import Operators, total


def formula(step: Array, stretch: Array) -> tuple[Array, Array]:
    """Weight and momentum of BDF2 for a step `stretch` times the last. Zero gives BDF1."""
    lead = 1 + 2 * stretch
    return step * (1 + stretch) / lead, stretch * stretch / lead


@dataclass(frozen=True)
class Leg:
    """A run of steps, short enough to keep memory small and Ctrl-C prompt.

    Attributes
    ----------
    coefficients
        At the end of each step, or once for all.
    fresh
        Whether the rates differ from those of the leg before.
    weight, shift, momentum
        The formula of each step. The shift is 1/weight, or 0 for a solve with no time in it.
    stretch
        How far to extrapolate for an iterative cycle's first guess.
    slot
        Where to record each step's result, or -1.
    repair_until
        For each member, the first step at which its density may rightly be negative.
    """

    coefficients: Coefficients
    fresh: bool
    weight: Array
    shift: Array
    momentum: Array
    stretch: Array
    slot: Array
    repair_until: Array

    def __len__(self) -> int:
        return len(self.weight)


@dataclass
class Trajectory:
    """What a march records, on the host. Every array starts with the member axis."""

    masses: Array  # (member, slot, *cells)
    tallies: Array  # (member, slot, tally): mass absorbed by each wall, lost and added
    repaired: Array  # The most mass that one repair of the history moved
    cycles: Array
    failed: Array
    direct: bool = False


def history(
    ops: Operators, now: Array, before: Array, momentum: float, repair: Array
) -> tuple[Array, Array, Array]:
    """BDF2's history term, the momentum that it used, and the mass that its repair moved.

    A step stays non-negative if its history does. So the negative part is cut, and the rest
    scaled to the same mass. If even the mass is negative, the step takes no momentum.
    """
    xp = ops.xp
    term = now - before
    term *= momentum
    term += now
    used = xp.full(repair.shape, momentum)
    if not ops.may_be_negative(term):
        return term, used, 0 * used
    wanted = total(term)
    xp.maximum(term, xp.where(repair, 0.0, -np.inf).astype(ops.dtype), out=term)
    kept = total(term)
    cut, collapsed = kept > wanted, repair & (wanted < 0)
    term *= xp.where(cut, wanted / xp.where(cut, kept, 1), 1)
    moved = kept - wanted
    if ops.may_be_negative(wanted):
        term, moved = xp.where(collapsed, now, term), xp.where(collapsed, total(now), moved)
    return term, used * ~collapsed, moved


def march(solver: LinearSolver, start: Array, legs: Iterable[Leg], slots: int) -> Trajectory:
    """Take the steps in `legs` from the masses `start`."""
    ops, xp, grid, members = solver.ops, solver.ops.xp, solver.grid, solver.members
    now = before = ops.filled(ops.upload(start), (members, *grid.shape))
    masses = xp.empty((members, slots, *grid.shape), dtype=ops.dtype)
    recorded = xp.empty((members, slots, grid.tallies))
    tallies, gains = xp.zeros((members, grid.tallies)), xp.zeros((members, grid.tallies))
    repaired = xp.zeros(solver.failed.shape)
    factored = None

    for leg in legs:
        stack = leg.coefficients.map(ops.upload)
        repair_until = ops.upload(leg.repair_until).reshape(solver.failed.shape)
        varies = stack.rates_vary
        for step in range(len(leg)):
            shift, momentum = float(leg.shift[step]), float(leg.momentum[step])
            coefficients = stack.at_step(step)
            if varies or (leg.fresh and step == 0):
                solver.assemble(coefficients)
                factored = None
            if shift != factored:
                solver.factor(shift, 1 if varies else int((leg.shift[step:] == shift).sum()))
                factored = shift

            if momentum:
                rhs, used, moved = history(ops, now, before, momentum, step < repair_until)
                rhs *= shift
                repaired = xp.maximum(repaired, moved)
                gains *= used.reshape(members, 1)
            else:
                rhs = now * shift
                gains *= 0.0
            if coefficients.source is not None:
                rhs += coefficients.source
            guess = now + float(leg.stretch[step]) * (now - before) if solver.needs_guess else now
            before, now = now, solver.solve(rhs, guess)

            # The tallies follow the same formula as the cells, so the books balance.
            _add_flows(gains, float(leg.weight[step]), solver, coefficients.source, now)
            tallies += gains
            if leg.slot[step] >= 0:
                masses[:, int(leg.slot[step])], recorded[:, int(leg.slot[step])] = now, tallies

    repaired, cycles, failed = (
        ops.download(each).ravel() for each in (repaired, solver.cycles, solver.failed)
    )
    return Trajectory(
        ops.download(masses), ops.download(recorded), repaired, cycles, failed, solver.direct
    )


def _add_flows(
    gains: Array, weight: float, solver: LinearSolver, source: Array | None, masses: Array
) -> None:
    grid, rates = solver.grid, solver.rates
    for wall, exits in enumerate(rates.exits):
        index, upper = divmod(wall, 2)
        if grid.axes[index].walls[upper] == "absorbing":
            beside = masses[at(grid.cell_axes[index], -upper)]
            gains[:, wall] += weight * total(exits * beside).ravel()
    if rates.loss is not None:
        gains[:, LOST] += weight * total(rates.loss * masses).ravel()
    if source is not None:
        gains[:, ADDED] += weight * total(source).ravel()
