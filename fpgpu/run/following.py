"""Members that fixed cells cannot resolve are solved again in a frame that follows their mass."""

from collections.abc import Callable

import numpy as np

from fpgpu.arrays import Array, spaced_evenly
from fpgpu.assembly.terms import HOST
from fpgpu.errors import FpgpuError
from fpgpu.grid.axes import Axis, Grid
from fpgpu.grid.edges import DEFAULT_CELLS
from fpgpu.grid.moments import moments
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.mapping.following import Following, path_of
from fpgpu.model.sweep import Block
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag, flagged
from fpgpu.quantities.quantity import Answer

_REACHES = (10.0, 20.0, 40.0)  # Free: in spreads, of the frames that are tried
_LOOKS = 64  # Free: the times at which a frame's ends are looked at
_NARROWER = 3.0  # Derived: a frame that is never so much narrower than the domain saves no level.
_OUTER_CELLS = 8  # Free: these cells at each of its ends
# Free: may hold this share of the accuracy, which also bounds the variance's part.
_LEFT_OUT = 1e-4


def followed(
    solve: Callable[[Job, Context, Block], Answer], job: Job, context: Context, member: Block
) -> Answer | None:
    """One member's answer by `solve` in such a frame, or None if that misses the accuracy too."""
    try:
        framed = _in_frame(job, context, member)
        if framed is None:
            return None
        answer = solve(framed, context, member)
    except FpgpuError:  # If the fault is the problem's own, fixed cells will meet it too.
        return None
    if flagged(answer, Flag.OUT_OF_BUDGET, 1)[0]:
        return None
    answer[q.WALL_MASS] = moments(answer[q.DENSITY], job.request.grid)[q.WALL_MASS]
    answer[q.REFINEMENT] = np.maximum(np.asarray(answer.get(q.REFINEMENT, [0])), 1)
    return answer


def _in_frame(job: Job, context: Context, member: Block) -> Job | None:
    """The job in the narrowest frame that holds the mass."""
    request = job.request
    path = path_of(request.equation(member, HOST), request.times)
    if path is None:
        return None
    (axis,) = request.grid.axes
    lo, hi = request.problem.intervals[0]
    looks = np.union1d(np.linspace(0, request.times[-1], _LOOKS + 1), request.times)[1:]
    for reach in _REACHES:
        frame = Following(request.problem, request.times, path, reach)
        lower, upper = frame.ends(looks)
        if (upper - lower).max() > hi - lo or _NARROWER * (upper - lower).min() > axis.length:
            return None
        framed = job.aiming(is_trial=True).asking(
            problem=frame.to_reference(),
            grid=Grid((Axis(spaced_evenly((0, 1), DEFAULT_CELLS), axis.walls),)),
            mapping=frame,
            keep="all" if request.keep == "all" else "density",
        )
        if _holds_mass(framed, context, member, looks, np.stack([lower > lo, upper < hi])):
            return framed
    return None


def _holds_mass(job: Job, context: Context, member: Block, looks: Array, is_free: Array) -> bool:
    """Whether little mass gets to the frame's ends, while those are no walls of the domain."""
    allowed = _LEFT_OUT * job.target.goal
    job = job.for_piloting().asking(times=looks)
    equation = job.request.equation(member, context.backend.sampler)
    answer = job.task.solve(job, context, equation)
    masses = np.abs(np.asarray(answer[q.DENSITY][0])) * equation.grid.volumes
    outer = np.stack([masses[:, :_OUTER_CELLS], masses[:, -_OUTER_CELLS:]]).sum(axis=-1)
    if q.ABSORBED in answer:
        outer += np.abs(np.diff(np.asarray(answer[q.ABSORBED][0]).T, prepend=0))
    return bool((outer * is_free).max() <= allowed * masses.sum(axis=1).max())
