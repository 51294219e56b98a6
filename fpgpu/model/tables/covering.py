"""How the positions on one axis of a table reach to the ends of a domain."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.readers.headers import Sampling

# Free: positions are printed to a few digits, so they may miss an end by this share of their
# spacing.
PRINTED = 2e-3


def covering(
    what: str, x: Array, sampling: Sampling, ends: tuple[float, float], ring: bool
) -> tuple[Array, Array]:
    """Positions that reach both `ends`, and for each the index of its value."""
    lo, hi = ends
    rows = np.arange(len(x))
    steps = np.diff(x)[[0, -1]]
    short = np.array([x[0] - lo, hi - x[-1]])
    slack = PRINTED * steps
    if (short <= slack).all():
        return x, rows
    period = hi - lo if ring else np.ptp(x) + steps[0]
    gap = period - np.ptp(x)
    is_one_turn = -slack.max() <= gap <= steps.max() + slack.max()
    if (ring or sampling.periodic) and is_one_turn and hi - lo <= period + slack.max():
        once = rows if gap > slack.max() else rows[:-1]
        turns = np.floor((lo - x[0]) / period) + np.arange(3)[:, None]
        return (x[once] + turns * period).ravel(), np.tile(once, 3)
    # A bin has its centre's value up to its edge.
    at_edges = (np.abs(short - steps / 2) <= slack) | (short <= slack)
    within_bins = sampling.binned and (short <= steps / 2 + slack).all()
    if not (within_bins or (at_edges.all() and len(x) > 2 and is_even(x))):
        raise ProblemError(
            f"The table for {what} spans [{x[0]:g}, {x[-1]:g}] and does not cover the "
            f"domain [{lo:g}, {hi:g}]. Extend the table or shrink the domain."
        )
    return np.concatenate([x[:1] - steps[0] / 2, x, x[-1:] + steps[1] / 2]), np.pad(rows, 1, "edge")


def needed(x: Array, ends: tuple[float, float]) -> slice:
    """The positions from the last at or below one end to the first at or above the other."""
    slack = PRINTED * np.diff(x).min()
    first = max(int(np.searchsorted(x, ends[0] + slack, "right")) - 1, 0)
    return slice(first, int(np.searchsorted(x, ends[1] - slack)) + 1)


def is_even(values: Array) -> bool:
    """Whether they are evenly spaced, as far as their printed digits show."""
    steps = np.diff(values)
    return bool(steps[0] != 0 and np.ptp(steps) <= 10 * PRINTED * abs(steps[0]))
