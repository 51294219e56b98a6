"""Where moving walls go: the range that they cover, and when they meet."""

from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.errors import ProblemError
from fpgpu.expressions.intervals import can_jump
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import Block, Sweep
from fpgpu.quadrature.panels import Integrands

_SCAN = 128  # Free: even intervals in which the walls are first looked at
_VALUES_AT_ONCE = 2**18  # Free
_ZOOMS = 14  # Derived: so many narrow an interval of the scan to rounding.
_PARTS = 16  # Free: into which each zoom cuts an interval
MET = 1e-6  # Free: walls have met when they are this share of their first distance apart.
_JUMP = 1e-4  # Free: a wall jumps if it moves by this share of its range
_INSTANT = 1e-11  # Free: within this share of the run.


class _Paths(NamedTuple):
    """The ends as (member, time). One that is infinite is left out."""

    times: Array
    ends: list[Array]
    stops: Array
    sound: Array  # (member,): finite and apart at first, and finite until they meet


def _scope(problem: Problem, block: Block) -> dict[str, Any]:
    fixed = {name: np.float64(value) for name, value in problem.values.items()}
    return fixed | {name: each[:, None] for name, each in block.values.items()}


def _ends_at(problem: Problem, scope: dict[str, Any], times: Array) -> list[Array]:
    ends = [end(scope | {"t": times}, 2) for end in problem.ends if end]
    return list(np.broadcast_arrays(times, *ends)[1:])


def _scanned_times(problem: Problem, scope: dict[str, Any], outputs: Array) -> Array:
    """Even times, the outputs, and times that close in on each jump, kink and pulse."""
    if not problem.varies_in_time or not len(outputs):
        return np.zeros(1)
    even = np.linspace(0, outputs[-1], _SCAN + 1)
    integrands = Integrands([*filter(None, problem.ends)], ["t"], scope, 2)
    times = [even, outputs]
    if integrands.shared and (verdict := integrands.suspects([even])):
        for panels in integrands.panels([even], verdict.rough):
            times += [panels.lo[0, panels.needed], panels.hi[0, panels.needed]]
    return np.unique(np.concatenate(times))


def _follow(problem: Problem, block: Block, outputs: Array) -> _Paths:
    scope = _scope(problem, block)
    times = _scanned_times(problem, scope, outputs)
    ends = _ends_at(problem, scope, times[None])
    stops = np.full(len(ends[0]), np.inf)
    sound = np.isfinite(sum(ends)[:, 0])  # type: ignore[index]
    if len(ends) == 2:
        gaps = ends[1] - ends[0]
        sound &= gaps[:, 0] > 0
        stops = _first_meeting(problem, scope, times, gaps) if len(times) > 1 else stops
    sound &= (np.isfinite(sum(ends)) | (times > stops[:, None])).all(axis=1)
    return _Paths(times, ends, stops, sound)


def _first_meeting(problem: Problem, scope: dict[str, Any], times: Array, gaps: Array) -> Array:
    """Zoom in on the first sample at which the walls have met, or else on the nearest."""
    rows = np.arange(len(gaps))
    least = MET * gaps[:, :1]
    places = np.broadcast_to(times, gaps.shape)
    for zoom in range(_ZOOMS + 1):
        met = ~(gaps > least)
        hit = met.any(axis=1)
        best = np.where(hit, met.argmax(axis=1), gaps.argmin(axis=1))
        lo = places[rows, np.maximum(best - 1, 0)]
        if zoom == _ZOOMS or not (hit | ((best > 0) & (best < gaps.shape[1] - 1))).any():
            break
        hi = places[rows, np.minimum(best + ~hit, gaps.shape[1] - 1)]
        places = np.linspace(lo, hi, _PARTS + 1, axis=1)
        lower, upper = _ends_at(problem, scope, places)
        gaps = upper - lower
    # A wall that becomes undefined has met the other only if it was closing in on it.
    close = gaps[rows, np.maximum(best - 1, 0)] < least[:, 0] / MET**0.5
    return np.where(hit & close, lo, np.inf)


def survey(
    problem: Problem, sweep: Sweep, outputs: Array
) -> tuple[tuple[float, float], tuple[float, float], bool]:
    """The span of both walls, that of the first finite one, and whether any member's meet."""
    if problem.walls[0][0].periodic and any(end and "t" in end.names for end in problem.ends):
        raise ProblemError("The ends of a ring cannot move. Remove t from the domain.")
    swept = any(end and end.names & set(sweep.values) for end in problem.ends)
    size = max(_VALUES_AT_ONCE // (_SCAN + len(outputs)), 1)
    lows = []
    highs = []
    meet = False
    for first in range(0, sweep.size if swept else 1, size):
        block = sweep.block(first, min(first + size, sweep.size))
        with np.errstate(all="ignore"):
            times, ends, stops, sound = _follow(problem, block, outputs)
            last = _ends_at(problem, _scope(problem, block), np.minimum(stops, times[-1])[:, None])
        if sound.any():
            reached = sound[:, None] & (times <= stops[:, None])
            places = [np.append(a[reached], b[sound]) for a, b in zip(ends, last, strict=True)]
            lows.append([each.min() for each in places])
            highs.append([each.max() for each in places])
            meet |= bool(np.isfinite(stops[sound]).any())
    if not lows:
        checked_stops(problem, sweep.block(0, 1), outputs)
    low = np.min(lows, axis=0).tolist()
    high = np.max(highs, axis=0).tolist()
    lo, hi = problem.intervals[0]
    return (
        (lo if np.isinf(lo) else low[0], hi if np.isinf(hi) else high[-1]),
        (low[0], high[0]),
        meet,
    )


def checked_stops(problem: Problem, block: Block, outputs: Array) -> Array:
    """When each member's walls meet, or a time after the run. Bad walls are refused."""
    with np.errstate(all="ignore"):
        paths = _follow(problem, block, outputs)

    def reason(row: int) -> str:
        first = [each[row, 0] for each in paths.ends]
        if len(first) == 2 and first[0] >= first[1]:
            return f"The walls start crossed, at {first[0]:g} and {first[1]:g}. Give lo below hi."
        when = paths.times[np.isfinite(sum(paths.ends)[row]).argmin()]  # type: ignore[index]
        return f"An end of the domain is not finite at t = {when:g}. Keep it so throughout the run."

    block.refuse(~paths.sound, ProblemError, reason)
    if len(paths.times) > 1:
        _refuse_jumps(problem, block, paths)
    return typed(np.minimum(paths.stops, 2 * paths.times[-1] + 1))


def _refuse_jumps(problem: Problem, block: Block, paths: _Paths) -> None:
    """The map would stretch the density with a wall that jumps, and not cut it off."""
    scope = _scope(problem, block)
    end = paths.times[-1]
    for index, term in enumerate(filter(None, problem.ends)):
        if not can_jump(term.watched(("t",))):
            continue
        integrands = Integrands([term], ["t"], scope, 2)
        edges = np.linspace(0, end, _SCAN + 1)
        verdict = integrands.suspects([edges])
        size = np.nanmax(np.abs(paths.ends[index] - paths.ends[index][:, :1]))
        for panels in integrands.panels([edges], verdict.jump) if verdict else ():
            thin = panels.take(np.flatnonzero(panels.hi[0] - panels.lo[0] < _INSTANT * end))
            rows = np.arange(integrands.rows)[:, None] if integrands.shared else thin.row[None]
            before, after = (integrands.values(term, rows, [each]) for each in (thin.lo, thin.hi))
            jumps = np.abs(after - before) > _JUMP * size
            if jumps.any():
                when = thin.lo[0, jumps.any(axis=0).argmax()]
                wrong = np.isin(
                    np.arange(integrands.rows), np.broadcast_to(rows, jumps.shape)[jumps]
                )
                block.refuse(
                    wrong,
                    ProblemError,
                    f"{term.what} jumps at t = {when:.6g}. A wall must move without a break: use a "
                    "steep ramp, as in clip((t - 1)/0.01, 0, 1).",
                )
