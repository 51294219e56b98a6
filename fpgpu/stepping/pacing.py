"""The steps of the formulas of high order: smooth in length, and restarted at each jump.

A step is some share, the pace, of the local scale of time. That scale is the time since the last
jump, or the time in which the terms change, whichever is shorter.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.stepping.breakpoints import Signals, breakpoints
from fpgpu.stepping.multistep import DEPTH, STABLE_RATIOS, Formulas, formulas

# Free: at this pace a step is as long as a span in which the terms are nearly linear. So no slower
# one passes over a pulse.
FIRST_PACE = 0.25
_FIRST_AGE = (
    1 / 8
)  # Free: after a jump, steps begin as if this much of the way to an output had passed.
# Derived: the error of a first step of pace^this, by BDF1, shrinks as order five's.
_START_POWER = 2.5
_SHRINKING = 0.2  # Free: ahead of a short step, steps shrink by this share of the distance to it.
_QUICK_GROWTH = 1.5  # Free: of steps that are far too short. Order three is stable up to 1.6.
_FAR_TOO_SHORT = 12  # Free: by this factor
_TOO_SHORT = 2  # Free: steps that are by this factor grow as quickly as order four allows.
_WITHIN_STABLE = 0.995  # Free: the share of a stable ratio that is used
_LEVELLED = 6  # Free: so many last steps before a jump are made equal, to end on it.
_SAME_TIME = 1e-13  # Derived: a step shorter than this share of the time is mostly rounding.
_BESIDE_JUMP = 1e-9  # Free: an output this soon after a jump, as a share of its time, ends a step.
_ROUGH_SHARE = 0.2  # Free: of tol, for the error that one step over a kink may cause
_CUT = 4  # Free: the factor by which steps over a kink are cut at once


class Plan(NamedTuple):
    """The end of each step, their formulas, and the first step after each jump."""

    times: Array
    formulas: Formulas
    restarts: Array


class Pacing:
    """The plans of a run at any pace. They serve every level, so the terms are scanned once."""

    def __init__(
        self, equation: Equation, outputs: Array, max_dt: float | None, tol: float, order: int
    ) -> None:
        self.order = order  # The highest that is used
        self._outputs = outputs
        self._max_dt = max_dt or math.inf
        self._tol = tol
        self._plans: dict[tuple[float, float], Plan | None] = {}
        self._signals = None
        end = outputs[-1]
        features = jumps = np.empty(0)
        if equation.problem.varies_in_time:
            features, jumps = breakpoints(equation, outputs)
            self._signals = Signals(equation)
        jumps = jumps[(jumps > 0) & (jumps < end)]
        following = outputs[np.searchsorted(outputs, jumps)]
        beside = following[following - jumps < _BESIDE_JUMP * following]
        self._breaks = np.unique(np.concatenate([[0, end], jumps, beside]))
        self._edges = np.union1d(self._breaks, features[(features > 0) & (features < end)])
        self._scales = np.diff(self._edges) / FIRST_PACE

    def plan(self, pace: float, first_scale: float, most_steps: float) -> Plan | None:
        """The steps at a pace, or None if they would be too many.

        `first_scale` is a scale of time at the start that they must resolve, or else infinite.
        """
        if (pace, first_scale) not in self._plans:
            self._plans[pace, first_scale] = self._planned(pace, first_scale, most_steps)
        return self._plans[pace, first_scale]

    def _planned(self, pace: float, first_scale: float, most_steps: float) -> Plan | None:
        """Steps are cut where the terms are less smooth than the formulas assume.

        The error that is carried along is blind to a kink or a small jump, for the differences on
        its two sides cancel. So the defect of the terms themselves must be small too, in each step.
        """
        edges = self._edges
        limits = np.minimum(pace * self._scales, self._max_dt)
        regular = None
        allowed = _ROUGH_SHARE * self._tol
        while laid_out := self._nodes(pace, first_scale, edges, limits, most_steps):
            nodes, ages = laid_out
            table = formulas(nodes, ages, self._outputs, self.order)
            plan = Plan(nodes[1:], table, np.flatnonzero(ages == 1))
            if self._signals is None:
                return plan
            steps = np.diff(nodes)
            regular = regular or (nodes[1:], steps)
            weight = pace * np.minimum(steps / np.interp(nodes[1:], *regular), 1)
            rough = _roughness(self._signals(nodes[1:]).T, table, ages) * weight > allowed
            rough &= steps > _CUT * _SAME_TIME * nodes[1:]
            if not rough.any():
                return plan
            finer = np.union1d(edges, np.concatenate([nodes[:-1][rough], nodes[1:][rough]]))
            cut = np.where(rough, steps / _CUT, np.inf)[np.searchsorted(nodes, finer[1:]) - 1]
            limits = np.minimum(limits[np.searchsorted(edges, finer[1:]) - 1], cut)
            edges = finer
        return None

    def _nodes(
        self, pace: float, first_scale: float, edges: Array, limits: Array, most_steps: float
    ) -> tuple[Array, Array] | None:
        """The nodes and the `ages` of steps that keep below the limit between each two edges."""
        nodes = [0.0]
        ages: list[int] = []
        marks = np.searchsorted(edges, self._breaks).tolist()
        for first, last in itertools.pairwise(marks):
            begin = nodes[-1]
            output = self._outputs[np.searchsorted(self._outputs, begin, side="right")]
            age = _FIRST_AGE * float(min(output, edges[last]) - begin)
            age = age if ages else min(age, first_scale)
            room = most_steps - len(ages)
            stretch = _stretch(pace, age, edges[first : last + 1], limits[first:last], room)
            if stretch is None:
                return None
            nodes += stretch
            ages += range(1, len(stretch) + 1)
        return np.array(nodes), np.array(ages)


def _stretch(
    pace: float, age: float, edges: Array, limits: Array, most_steps: float
) -> list[float] | None:
    """The ends of the steps from one jump to the next."""
    # The longest step at the end of each span that leaves time to shrink for those after it
    reach = limits[1:] + _SHRINKING * (edges[1:-1] - edges[0])
    ahead = np.append(np.minimum.accumulate(reach[::-1])[::-1], np.inf).tolist()
    ends = edges[1:].tolist()
    longest = limits.tolist()
    begin = now = float(edges[0])
    fifth, fourth = (each * _WITHIN_STABLE for each in STABLE_RATIOS)
    nodes: list[float] = []
    span = 0
    step = 0.0
    while now < ends[-1]:
        while ends[span] <= now:
            span += 1
        wanted = min(pace * (now - begin + age), longest[span])
        wanted = min(wanted, ahead[span] - _SHRINKING * (now - begin))
        if not nodes:
            step = wanted * pace ** (_START_POWER - 1) / 2
        elif len(nodes) > 1:
            growth = fourth if wanted > _TOO_SHORT * step else fifth
            growth = _QUICK_GROWTH if wanted > _FAR_TOO_SHORT * step else growth
            step = min(wanted, growth * step)
        step = max(step, _SAME_TIME * now)
        left = (ends[-1] - now) / step
        if left < _LEVELLED:
            step *= left / math.ceil(left - 1e-3 if left > 1 else left)
        now = now + step if left > 1.001 else ends[-1]
        nodes.append(now)
        if len(nodes) > most_steps:
            return None
    return nodes


def _roughness(signals: Array, table: Formulas, ages: Array) -> Array:
    """The defect that each step finds in the signals at the steps' ends, over their range."""
    # Changes at the level of rounding are none.
    scale = np.maximum(np.ptp(signals, axis=0), 1e-6 * np.abs(signals).max(axis=0) + 1e-300)
    padded = np.vstack([np.zeros((DEPTH - 1, signals.shape[1])), signals / scale])
    lags = range(DEPTH)
    defects = sum(table.defect[:, j, None] * padded[DEPTH - 1 - j : len(padded) - j] for j in lags)
    # A defect that reaches back to the restart would see the terms before their jump.
    return np.asarray(np.abs(defects).max(axis=1) * (ages > table.order + 1))
