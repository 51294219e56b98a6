"""Where the drift alone carries a start, and how much noise gathers on the way.

Each part of the way takes the drift as linear in x, with the slope J (Ozaki's local linearisation):

    x += f·h·φ(Jh),   V = V·exp(2Jh) + 2D·h·φ(2Jh),   φ(z) = (exp(z) − 1)/z
"""

from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.likelihoods.members import Points, size_of
from fpgpu.fitting.likelihoods.reference import ReferenceProblem
from fpgpu.fitting.likelihoods.support import flux_terms

# Free: of Jh, for a rough drift has steep slopes that no path follows for long
_FASTEST_GROWTH = 1.0


class LinearisedPath(NamedTuple):
    """The displacement and the spread after each part of the way, as (part, point, start)."""

    moves: Array
    spreads: Array

    def parabola(self) -> tuple[Array, Array]:
        """The a and b of a·s + b·s², which meets the first point's path at s = 1/2 and s = 1."""
        half = self.moves[len(self.moves) // 2 - 1, 0]
        whole = self.moves[-1, 0]
        return 4 * half - whole, 2 * whole - 4 * half


def linearised_path(
    reference: ReferenceProblem,
    points: Points,
    start: Array,
    begin: Array,
    span: Array,
    parts: int,
    gap: float,
) -> LinearisedPath:
    """From each `start` at its `begin`, for its `span`. Slopes are taken across the `gap`."""
    from scipy.special import exprel

    (lo, hi) = reference.user.intervals[0]
    ring = reference.user.all_walls[0].periodic
    h = span / parts
    x = start + np.zeros((size_of(points), 1))
    variance = 0 * x
    moves = []
    spreads = []
    with np.errstate(all="ignore"):
        for part in range(parts):
            within = lo + (x - lo) % (hi - lo) if ring else x
            within = within if reference.frame else np.clip(within, lo + gap, hi - gap)
            places = (within[..., None] + gap * np.arange(-1, 2)).reshape(len(x), -1)
            scope = reference.scope(points) | {"t": np.repeat(begin + (part + 0.5) * h, 3)}
            _, diffusion, drift = flux_terms(reference.user, scope, places)
            below = drift[:, ::3]
            above = drift[:, 1::3]
            growth = np.minimum((above - below) / gap * h, _FASTEST_GROWTH)
            x = x + (below + above) / 2 * h * exprel(growth)
            noise = (diffusion[:, ::3] + diffusion[:, 1::3]) * h
            variance = variance * np.exp(2 * growth) + noise * exprel(2 * growth)
            moves.append(x - start)
            spreads.append(np.sqrt(variance))
    return LinearisedPath(np.array(moves), np.array(spreads))
