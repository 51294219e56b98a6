"""About how long a job takes on each backend, in seconds, before any of it has run.

The costs are rough. Those of the host were measured, and those of a card itself are estimates.
"""

from math import inf

from fpgpu.job.job import Job
from fpgpu.job.parts import DEFAULT_ACCURACY
from fpgpu.limits import LINE, SPACE
from fpgpu.stepping.time_grid import TimeGrid

_NUMBA_UPDATE = 1e-9  # Measured by benchmarks.line: seconds for a cell update on a line
_NUMPY_UPDATE = 1.5e-8  # Free: the same in NumPy
_NUMPY_STEP = 2e-4  # Free: NumPy's seconds for each step, however few its cells
_PLANE_COST = 20  # Free: in cell updates, a step in the plane
VARYING_COST = 5  # Free: the same for a step with rates of its own
_STATIC_COST = 5  # Measured by benchmarks.host: the same for a solve with no steps
_RATE_COST = 60  # Measured by benchmarks.host: the same for one relaxation rate
OUTPUT_COST = 3  # Free: the same for an output
_HALVED_STEPS = 300  # Free: in all runs of a usual solve by BDF2,
_HIGH_ORDER_STEPS = 120  # Free: by steps of high order,
_SERIES_TERMS = 30  # Free: and by the series
# Measured by benchmarks.headline, by kind of grid: the work grows as this power of 1/accuracy.
_ACCURACY_POWER = {LINE: 0.21, SPACE: 0.6}
_SERIAL_SHARE = 0.04  # Measured by benchmarks.host: of Numba's time. It is Python, on one thread.
_CARD_GAIN = 60  # Free: of a card's kernels over one core,
# Free, by kind of grid: if they have so many cells at once.
_FULL_CARD = {LINE: 2**18, SPACE: 2**21}
# Measured by benchmarks.host, by kind of grid: for a usual call
_DRIVING = {LINE: 3e-3, SPACE: 0.3}
_HOST_MEMBER = 3e-7  # Measured by benchmarks.host: what the host adds for each member
_RETURNED_CELL = 2e-9  # Measured by benchmarks.host: and for each cell that comes back


def step_cost(ndim: int, varies: bool) -> int:
    """In the simplest steps."""
    return (_PLANE_COST if ndim > 1 else 1) * (VARYING_COST if varies else 1)


def _refining(job: Job) -> float:
    """The work over that at the default accuracy."""
    sharper = max(DEFAULT_ACCURACY / job.target.goal, 1)
    return float(sharper ** _ACCURACY_POWER[job.request.grid.kind])


def steps(job: Job) -> float:
    """The job's work for each cell, in the simplest steps."""
    request = job.request
    problem = request.user_problem
    outputs = request.times.size
    if not outputs and not problem.state_names:
        count = _RATE_COST * request.modes if "count" in job.task.options else _STATIC_COST
    elif job.method.dt:
        count = TimeGrid.fixed(request.times, min(job.method.dt, job.method.max_dt or inf)).steps
    else:
        automatic = _HIGH_ORDER_STEPS if job.method.scheme == "auto" else _HALVED_STEPS
        count = (_SERIES_TERMS if job.sums_series else automatic) + OUTPUT_COST * outputs
    varies = problem.varies_in_time or bool(problem.state_names)
    return count * step_cost(request.grid.ndim, varies) * _refining(job)


def on_numpy(steps: float, cells: int) -> float:
    """For so many of the simplest steps."""
    return steps * (_NUMPY_STEP + cells * _NUMPY_UPDATE)


def _on_one_core(job: Job, members: int) -> float:
    return steps(job) * members * job.request.user_grid.size * _NUMBA_UPDATE


def on_numba(job: Job, members: int, threads: int) -> float:
    """For so many of the job's members."""
    return _on_one_core(job, members) * (_SERIAL_SHARE + 1 / min(threads, members))


def on_card(job: Job, members: int) -> float:
    """The same, once the card is open."""
    request = job.request
    grid = request.user_grid
    # Fewer cells than fill a card take it no less time.
    kernels = _on_one_core(job, max(members, _FULL_CARD[grid.kind] // grid.size)) / _CARD_GAIN
    returns_density = request.keep != "moments" and "keep" in job.task.options
    returned = max(request.times.size, 1) * grid.size * returns_density
    host = (_DRIVING[grid.kind] + members * _HOST_MEMBER) * _refining(job)
    return kernels + host + members * returned * _RETURNED_CELL
