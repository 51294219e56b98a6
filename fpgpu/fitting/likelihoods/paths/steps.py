"""The steps of some paths, and rough guesses of where each should go."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.members import Points, Solver, picked, size_of
from fpgpu.fitting.likelihoods.paths.linearisation import LinearisedPath, linearised_path
from fpgpu.fitting.likelihoods.reference import (
    BEGIN,
    BEND,
    LENGTH,
    PACE,
    START,
    ReferenceProblem,
)
from fpgpu.model.problem import Problem

END = "the step's end"
LOG_SPAN = "the logarithm of the step's span"
PROBES = 64  # Free: steps that stand for all when the domain is chosen
PARTS = 12  # Free: into which a linearised path is cut for a frame
_SAME = 1e-9  # Free: terms that agree to this share repeat.


def absorbing_wall(problem: Problem, varied: Collection[str], t: Array, x: Array) -> Array:
    """The one that each value lies on, or −1. It cannot be one that is `varied`."""
    walls = np.full(len(x), -1)
    for at, (wall, end) in enumerate(zip(problem.all_walls, problem.ends, strict=True)):
        if end and wall.vanishes and not wall.returns and end.names.isdisjoint(varied):
            place = end({**problem.fixed_scope, "t": t}, 1)
            walls[np.abs(x - place) <= _SAME * np.abs(place)] = at
    return walls


@dataclass
class Steps:
    """Their `columns`, the parameters that are `varied`, and the `gap` for slopes."""

    reference: ReferenceProblem
    solver: Solver
    columns: Points
    varied: Collection[str]
    gap: float

    def spreads(self, points: Points, steps: Points) -> Array:
        """σ√span as (point, step), with σ at the start and in the middle of the time."""
        span = np.exp(steps[LOG_SPAN])
        scope = self.reference.scope(points) | {
            "x": steps[START],
            "t": steps.get(BEGIN, 0) + span / 2,
        }
        return np.asarray(
            np.abs(self.reference.user.noises[0](scope, 2))
            * np.sqrt(span)
            * np.ones((size_of(points), 1))
        )

    def some(self, count: int) -> Points:
        """So many of the steps, evenly spread."""
        return picked(self.columns, np.s_[:: -(-size_of(self.columns) // count)])

    def wrapped(self, moves: Array) -> Array:
        """On a ring, the shortest way round."""
        (lo, hi) = self.reference.user.intervals[0]
        ring = self.reference.user.all_walls[0].periodic
        return np.asarray(moves - (hi - lo) * np.round(moves / (hi - lo)) if ring else moves)

    def moves(self, steps: Points) -> Array:
        """From the start of each to its end."""
        return self.wrapped(steps[END] - steps[START])

    def path(self, points: Points, steps: Points, parts: int) -> LinearisedPath:
        """Where the drift alone would carry each."""
        span = np.exp(steps[LOG_SPAN])
        return linearised_path(
            self.reference, points, steps[START], steps[BEGIN], span, parts, self.gap
        )

    def frames(self, point: Points, carried: bool, steps: Points) -> Points:
        """See `Transitions`. On a ring, a step ends on the turn that is nearest to its path."""
        path = self.path(point, steps, PARTS).parabola() if carried else ()
        frames = {LENGTH: self.spreads(point, steps)[0]} | dict(
            zip((PACE, BEND), path, strict=False)
        )
        if END in steps:
            centre = steps[START] + sum(path)
            frames[END] = centre + self.wrapped(steps[END] - centre)
        return frames

    def unrolls(self, anchors: Points) -> bool:
        """Whether the domain is a ring whose terms repeat beyond it, so that it has no seam."""
        problem = self.reference.user
        (lo, hi) = self.reference.user.intervals[0]
        if not problem.all_walls[0].periodic or problem.loss_term:
            return False
        x = np.linspace(lo, hi, PROBES)[None]
        scope = self.reference.scope(anchors) | {"t": np.resize(self.some(PROBES)[BEGIN], PROBES)}
        below, within, above = (
            support.flux_terms(problem, scope, x + turns * (hi - lo))[1:] for turns in (-1, 0, 1)
        )
        return all(
            np.allclose(each, own, atol=_SAME * np.abs(own).max())
            for other in (below, above)
            for each, own in zip(other, within, strict=True)
        )
