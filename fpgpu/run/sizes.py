"""How many members go in one block, and how much memory that takes."""

import math

from fpgpu.backends.base import Capacity
from fpgpu.job.job import Job

# Each block costs a millisecond or two in Python. These make blocks larger where that would show.
_STATIC_FACTOR = 8  # Free: for a task without steps, which does little for each cell
_SERIES_FACTOR = 4  # Free: for the series with one output, which does little more
_PYTHON_FACTOR = 3  # Free: with moving walls or feedback, for which Python does much
_PLANE_FACTOR = 1.25  # Free: the plane's steps are driven from Python too, but hold more arrays.
_ENOUGH_BLOCKS = 8  # Free: a sweep with more blocks than these gets larger ones,
_LARGE_BLOCK = 3 * 2**16  # Free: of up to so many cells,
_FEW_OUTPUTS = 4  # Free: if it has no more outputs than these.
_OUTPUT_FACTOR = 32  # Free: a block's outputs may take as much room as so many blocks' densities.
_LARGEST_BLOCK = 2**22  # Derived: cells. The host needs some 1.5 GB to work on so many.
_MOST_ON_DEVICE = 2**17  # Free: members. With more, progress would show too seldom.
_LANES = 16  # Derived: vector lanes and warps like a multiple of so many members.
_VERY_LONG = 2**16  # Free: on longer lines the red-black kernel does not get its lanes filled.
_WORKING_ARRAYS = 40  # Free: arrays as large as a density at a solve's peak,
_ARRAYS_PER_OUTPUT = 6  # Free: and more of them for each output


def block_size(job: Job, capacity: Capacity) -> int:
    """Members in one block. Threads play no part in it, so they cannot change the numbers."""
    request = job.request
    members = request.sweep.size
    if members == 1:
        return 1
    cells = request.grid.size
    if capacity.device_bytes:
        size = capacity.device_bytes // working_bytes(job, capacity, 1)
        if arrays := _arrays_beside_card(job):
            size = min(size, _LARGEST_BLOCK * _WORKING_ARRAYS // (cells * arrays))
        return math.ceil(members / math.ceil(members / max(min(size, _MOST_ON_DEVICE), 1)))
    outputs = _held_outputs(job, capacity)
    if request.grid.ndim > 1:
        room = min(_OUTPUT_FACTOR / max(outputs, 1), _PLANE_FACTOR)
        size = max(int(min(capacity.block_cells * room, _LARGEST_BLOCK)) // cells, 1)
        return math.ceil(members / math.ceil(members / size))
    factor = min(_OUTPUT_FACTOR / outputs, 1) if outputs else _STATIC_FACTOR
    if job.sums_series:
        factor = max(factor, _SERIES_FACTOR / outputs)
    if request.problem.state_names or (request.mapping and outputs):
        factor = min(_OUTPUT_FACTOR / max(outputs, 1), _PYTHON_FACTOR)
    size = max(min(int(capacity.block_cells * factor), _LARGEST_BLOCK) // cells, 1)
    largest = _LARGE_BLOCK // (cells * max(outputs // _FEW_OUTPUTS, 1))
    size = max(size, min(members // _ENOUGH_BLOCKS, largest))
    if _LANES < size < members:
        # An even number of equal blocks keeps two threads busy to the end.
        size = math.ceil(members / (2 * math.ceil(members / (2 * size))))
        return size + -size % _LANES
    if size > _LANES:
        return size
    # The red-black kernel has a member in each lane.
    return _LANES if job.method.cycle.iterate and cells < _VERY_LONG else size


def _held_outputs(job: Job, capacity: Capacity) -> int:
    """The outputs whose densities a block holds at once, with the moments of the rest."""
    request = job.request
    if request.checked_outputs is None or not capacity.sums_in_loop:
        return request.times.size
    moments = _ARRAYS_PER_OUTPUT * request.times.size // request.grid.size
    return len(request.checked_outputs) + moments


def working_bytes(job: Job, capacity: Capacity, members: int) -> int:
    """About the memory that one block needs while it is being solved."""
    arrays = _WORKING_ARRAYS + _ARRAYS_PER_OUTPUT * max(_held_outputs(job, capacity), 1)
    return 8 * members * job.request.grid.size * arrays


def host_bytes(job: Job, capacity: Capacity, members: int, result_bytes: int) -> int:
    """The part of that which the host needs. One member's fields take `result_bytes`."""
    if not capacity.device_bytes:
        return working_bytes(job, capacity, members)
    # Results arrive in pinned memory, and are copied from there.
    return members * (result_bytes + 8 * job.request.grid.size * _arrays_beside_card(job))


def _arrays_beside_card(job: Job) -> int:
    """How many arrays as large as a density the host may need for a member, even with a card."""
    request = job.request
    problem = request.problem
    if request.mapping or problem.unbounded:  # It may work on the answer itself.
        return _WORKING_ARRAYS + _ARRAYS_PER_OUTPUT * request.times.size
    has_own_start = problem.start is not None and not problem.start_is_fixed
    return _WORKING_ARRAYS * (has_own_start or problem.has_callable or not all(problem.smooth_axes))
