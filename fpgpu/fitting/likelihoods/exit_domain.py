"""The cells on which exit times are solved for."""

import numpy as np

from fpgpu.fitting.likelihoods import support
from fpgpu.fitting.likelihoods.interpolation import distinct_rows
from fpgpu.fitting.likelihoods.members import Points, picked, size_of
from fpgpu.fitting.likelihoods.reference import ComputationalDomain, ReferenceProblem
from fpgpu.grid.stretching import Stretch

_CELLS = 32  # Free: on the first level
# Free: cells are equal in a domain of so many distances from the start to a wall.
_EQUAL_UP_TO = 12
_MOST_PROBES = 16  # Free: conditions that are looked at when the domain is chosen


def probes_of(conditions: Points, rows: int) -> Points:
    """A few of the rows' conditions, with the extremes of each among them."""
    first = distinct_rows(conditions, rows)[0]
    extremes = [at for each in conditions.values() for at in (each.argmin(), each.argmax())]
    return picked(conditions, np.unique([*first[:: -(-len(first) // _MOST_PROBES)], *extremes]))


def exit_domain(
    reference: ReferenceProblem, members: Points, horizon: float
) -> ComputationalDomain:
    """Its cells are finest between the start and the nearest exit."""
    problem = reference.problem
    lows, highs = support.start_range(problem, reference.scope(members), size_of(members))
    lo, hi = support.covering(reference, members, lows, highs, np.zeros(1), horizon)
    exits = [
        end for end, wall in zip(problem.intervals[0], problem.all_walls, strict=True) if wall.leaks
    ]
    lo = min(lo, *exits)
    hi = max(hi, *exits)
    start = float(np.median(lows + highs)) / 2
    nearest = min(exits, key=lambda end: abs(end - start))
    gap = max(abs(nearest - start), float(np.median(highs - lows)) / 8) or (hi - lo) / 100
    stretch = Stretch(lo, hi, (start + nearest) / 2, gap if hi - lo > _EQUAL_UP_TO * gap else None)
    return ComputationalDomain.of(reference, stretch, _CELLS, members)
