"""The time loop: backward differentiation formulas of order one and two.

For a step τ that is ω times the one before, BDF2 solves

    (1/γ − L) mⁿ⁺¹ = (mⁿ + β (mⁿ − mⁿ⁻¹))/γ + source,  γ = τ (1 + ω)/(1 + 2ω),  β = ω²/(1 + 2ω)

(Hairer, Nørsett and Wanner 1993, section III.5). ω = 0 gives BDF1. The bracket is the history
term. The fused kernels mirror this file.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array, at, total, typed, weighted_total
from fpgpu.flux.coefficients import Coefficients
from fpgpu.grid.axes import ADDED, LOST
from fpgpu.linalg.kernels import Kernels
from fpgpu.linalg.resolvent import Resolvent
from fpgpu.quantities.quantity import Answer


def formula(step: Array, ratio: Array) -> tuple[Array, Array]:
    """γ and β for a step that is `ratio` times the last."""
    lead = 1 + 2 * ratio
    return step * (1 + ratio) / lead, ratio * ratio / lead


class Steps(NamedTuple):
    """The formula of each of some consecutive steps.

    Attributes
    ----------
    gamma, shift, beta
        The shift is 1/γ, or 0 for a solve with no time in it.
    ratio
        ω, which is also how far an iterative cycle extrapolates its first guess.
    output
        Where to record the step's result, or -1.
    repair_until
        For each member, the first of these steps at which its density may rightly be negative.
    """

    gamma: Array
    shift: Array
    beta: Array
    ratio: Array
    output_index: Array
    repair_until: Array


@dataclass(frozen=True)
class StepBatch:
    """Some steps with their operators: few enough to keep memory small and Ctrl-C prompt.

    The `coefficients` are those at the end of each step, or once for all. Where they depend on
    the density, they are a function of the last two masses, for one step. `fresh` says whether the
    rates differ from those of the batch before. `signed` marks the members whose density may be
    negative by the end of this batch.
    """

    steps: Steps
    coefficients: Coefficients | Callable[[Array, Array], Coefficients]
    fresh: bool
    signed: Array

    def __len__(self) -> int:
        return len(self.steps.gamma)

    def coefficients_on(self, kernels: Kernels, now: Array, before: Array) -> Coefficients:
        """The coefficients on the device, given the masses with which the batch begins."""
        coefficients = self.coefficients
        if not isinstance(coefficients, Coefficients):
            coefficients = coefficients(kernels.resident(now), kernels.resident(before))
        return coefficients.map(kernels.upload)


@dataclass
class Trajectory:
    """What a time loop records. Every array starts with the member axis."""

    masses: Array  # (member, output, *cells)
    totals: Array  # (member, output, flow): mass absorbed by each wall, lost and added so far
    outflow: Array  # (member, output, wall): the rate at which each wall takes mass
    cycles: Array
    failed: Array
    direct: Array  # This and the next are on the host: see `Resolvent`.
    unsettled: Array
    moments: Answer | None = None  # Of every output, if `masses` holds only some
    holds_density: bool = False  # Whether `masses` have been divided by the volumes already


def history(
    kernels: Kernels, now: Array, before: Array, beta: float, repair: Array
) -> tuple[Array, Array]:
    """The history term, and the β that it used.

    A step stays non-negative if its history does. So the negative part is cut, and the rest
    scaled to the same mass. If even the mass is negative, the step takes β = 0.
    """
    xp = kernels.xp
    term = kernels.extrapolated(now, before, beta)
    used = xp.full(repair.shape, beta)
    if not kernels.may_be_negative(term):
        return term, used
    wanted = total(term)
    xp.maximum(term, xp.where(repair, 0.0, -np.inf).astype(kernels.dtype), out=term)
    kept = total(term)
    cut = kept > wanted
    collapsed = repair & (wanted < 0)
    term *= xp.where(cut, wanted / xp.where(cut, kept, 1), 1)
    if kernels.may_be_negative(wanted):
        term = xp.where(collapsed, now, term)
    return term, used * ~collapsed


def integrate(
    resolvent: Resolvent, start: Array, batches: Iterable[StepBatch], output_count: int
) -> Trajectory:
    """Take the steps in `batches` from the masses `start`."""
    kernels = resolvent.kernels
    xp = resolvent.kernels.xp
    grid = resolvent.grid
    members = resolvent.members
    now = before = kernels.filled(kernels.upload(start), (members, *grid.shape))
    masses = xp.empty((members, output_count, *grid.shape), dtype=kernels.dtype)
    recorded = xp.empty((members, output_count, grid.flows))
    outflow = xp.zeros((members, output_count, len(grid.exits)))
    walls = len(grid.exits)
    totals = xp.zeros((members, grid.flows))
    increments = xp.zeros((members, grid.flows))
    factored: float | None = None

    for batch in batches:
        steps = batch.steps
        stack = batch.coefficients_on(kernels, now, before).expanded(xp=xp)
        repair_until = kernels.upload(steps.repair_until).reshape(resolvent.failed.shape)
        varies = stack.rates_vary
        for step in range(len(batch)):
            shift = float(steps.shift[step])
            beta = float(steps.beta[step])
            coefficients = stack.at_step(step)
            if varies or (batch.fresh and step == 0):
                resolvent.assemble(coefficients)
                factored = None
            if shift != factored:
                resolvent.factor(shift, 1 if varies else int((steps.shift[step:] == shift).sum()))
                factored = shift

            if beta:
                rhs, used = history(kernels, now, before, beta, step < repair_until)
                rhs *= shift
                increments *= used.reshape(members, 1)
            else:
                rhs = now * shift
                increments *= 0.0
            if coefficients.source is not None:
                rhs += coefficients.source
            for wall, feed in enumerate(resolvent.generator.feeds):
                if feed is not None:
                    rhs[at(*grid.beside(wall)[1:])] += feed
            guess = resolvent.predict(now, before, float(steps.ratio[step]))
            before = now
            now = resolvent.solve(rhs, guess)

            # The totals follow the same formula as the cells, incrementⁿ⁺¹ = β incrementⁿ + γ
            # flowⁿ⁺¹, so that the mass balances to rounding.
            flows = flow_rates(resolvent, coefficients.source, now)
            increments += float(steps.gamma[step]) * flows
            totals += increments
            if (output_index := int(steps.output_index[step])) >= 0:
                masses[:, output_index] = now
                recorded[:, output_index] = totals
                outflow[:, output_index] = flows[:, :walls]

    cycles, failed = (
        kernels.resident(each).ravel() for each in (resolvent.cycles, resolvent.failed)
    )
    return Trajectory(
        kernels.resident(masses),
        kernels.resident(recorded),
        kernels.resident(outflow),
        cycles,
        failed,
        resolvent.direct,
        resolvent.unsettled,
    )


def flow_rates(resolvent: Resolvent, source: Array | None, masses: Array) -> Array:
    """The rate of each flow, (member, flow). That of a wall is net of what it feeds."""
    rates = resolvent.generator
    flows = resolvent.kernels.xp.zeros((resolvent.members, resolvent.grid.flows))
    for wall, (exits, feed) in enumerate(zip(rates.exits, rates.feeds, strict=True)):
        if exits is not None:
            beside = masses[at(*resolvent.grid.beside(wall)[1:])]
            flows[:, wall] = total(exits * beside).ravel()
        if feed is not None:
            flows[:, wall] -= total(feed).ravel()
    for wall, overshoot in enumerate(rates.overshoots):
        if overshoot is not None:
            flows[:, wall] += total(overshoot * masses).ravel()
    if rates.loss is not None:
        flows[:, LOST] = weighted_total(rates.loss, masses).ravel()
    if source is not None:
        flows[:, ADDED] = total(source).ravel()
    return typed(flows)
