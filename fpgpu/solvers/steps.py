"""Plans of time steps, and how they are cut into legs for a backend."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpgpu.arrays import Array
from fpgpu.scheme import bdf
from fpgpu.scheme.bdf import Leg
from fpgpu.solvers.sampling import Sampler


@dataclass(frozen=True)
class Plan:
    """Spans of equal steps, the first of which starts at t = 0.

    `slots` says where to record each span's end, or -1. A span in `restarts` follows a jump
    in the coefficients, so BDF2 must forget its history.
    """

    ends: Array
    counts: Array
    slots: Array
    restarts: Array

    @classmethod
    def fixed(cls, times: Array, dt: float) -> "Plan":
        """The fewest equal steps of at most `dt` between each two output times."""
        slots = np.flatnonzero(times > 0)
        ends = times[slots]
        return cls(ends, steps_within(_lengths(ends), dt), slots, np.zeros(len(ends), bool))

    @cached_property
    def steps(self) -> int:
        """The number of steps in all."""
        return int(self.counts.sum())

    @property
    def lengths(self) -> Array:
        """The length of each span."""
        return _lengths(self.ends)


def _lengths(ends: Array) -> Array:
    lengths = ends.copy()
    lengths[1:] -= ends[:-1]
    return lengths


def steps_within(lengths: Array, longest: float) -> Array:
    """How many steps cover each length. Rounding in 0.3/0.1 must not add one."""
    return np.asarray(np.maximum(np.ceil(lengths / longest * (1 - 1e-10)), 1), np.int64)


def _sizes_and_stretches(plan: Plan) -> tuple[Array, Array]:
    """Each span's step, and its ratio to the step before, or 0 where BDF2 must restart."""
    sizes = plan.lengths / plan.counts
    stretches = np.zeros(len(sizes))
    if len(sizes) > 1:
        # Evenly spaced outputs give steps that differ by rounding, and should share factors.
        differs = np.append(True, np.abs(sizes[1:] / sizes[:-1] - 1) > 1e-12)
        sizes = sizes[np.maximum.accumulate(np.where(differs, np.arange(len(sizes)), 0))]
        ratio = sizes[1:] / sizes[:-1]
        # A short step says little about a much longer one, least of all just after the start.
        useless = (ratio > 100) | ((ratio > 3) & (sizes[1:] > plan.ends[:-1])) | plan.restarts[1:]
        stretches[1:] = np.where(useless, 0, ratio)
    return sizes, stretches


def legs(plan: Plan, sampler: Sampler, order: int, longest: int, signed: Array) -> Iterator[Leg]:
    """The plan in legs of at most `longest` steps, made as they are needed.

    `signed` marks members whose density may be negative. A negative source adds to it.
    """
    sizes, first_stretch = _sizes_and_stretches(plan)
    beyond = np.cumsum(plan.counts)
    problem = sampler.problem
    rates_vary = any("t" in term.names for term in problem.terms if term is not problem.source_term)

    for first in range(0, plan.steps, longest):
        index = np.arange(first, min(first + longest, plan.steps))
        span = np.searchsorted(beyond, index, side="right")
        remaining = beyond[span] - 1 - index
        stretch = np.where(remaining == plan.counts[span] - 1, first_stretch[span], 1.0)
        weight, momentum = bdf.formula(sizes[span], stretch * (order - 1))
        coefficients = sampler.coefficients(plan.ends[span] - remaining * sizes[span])

        repair_until = np.where(signed, 0, len(index))
        if coefficients.source is not None:
            negative = coefficients.source.min(axis=sampler.grid.cell_axes) < 0
            turns = np.where(negative.any(axis=0), negative.argmax(axis=0), len(index))
            repair_until = np.minimum(repair_until, turns)
            signed |= negative.any(axis=0)
        slot = np.where(remaining == 0, plan.slots[span], -1)
        fresh = first == 0 or rates_vary
        yield Leg(coefficients, fresh, weight, 1 / weight, momentum, stretch, slot, repair_until)
