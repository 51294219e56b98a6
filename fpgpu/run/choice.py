"""Which backend "auto" means for a job.

The costs below are rough. Those of the CPU were measured, and those of a card are estimates.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from math import inf
from typing import ClassVar

from fpgpu import backends
from fpgpu.arrays import Array
from fpgpu.backends.base import Backend, Integration
from fpgpu.flux.coefficients import Coefficients
from fpgpu.job.job import Job
from fpgpu.stepping.bdf import StepBatch, Trajectory
from fpgpu.stepping.envelope import Envelope
from fpgpu.stepping.multistep import FormulaBatch
from fpgpu.stepping.series import Expansion
from fpgpu.stepping.time_grid import TimeGrid

_NUMBA_UPDATE = 1e-9  # Measured by benchmarks.line: seconds for a cell update on a line
_NUMPY_UPDATE = 1.5e-8  # Free: the same in NumPy
_NUMPY_STEP = 2e-4  # Free: NumPy's seconds for each step, however few its cells
_PLANE_COST = 20  # Free: in cell updates, a step in the plane
_VARYING_COST = 5  # Free: the same for a step with rates of its own
_STATIC_COST = 10  # Free: the same for a solve with no steps
_RATE_COST = 20  # Free: the same for one relaxation rate
_OUTPUT_COST = 3  # Free: the same for an output
_HALVED_STEPS = 300  # Free: in all runs of a usual solve by BDF2,
_HIGH_ORDER_STEPS = 120  # Free: by steps of high order,
_SERIES_TERMS = 30  # Free: and by the series
_FEWEST_LINES = 256  # Free: a card needs so many lines to be kept busy,
_FEWEST_CELLS = 2**21  # Free: or so many cells in the plane.
_DRIVING = 0.05  # Free: it must also save the seconds that it takes to drive it,
_STARTING = 2.0  # Free: or to start it.
_USUAL_CORES = 8  # Free: what a batch assumes, for it must choose alike on every machine
_TINY_JOB = 1.5  # Free: the seconds that NumPy may take in Numba's place for one job,
_ALL_TINY_JOBS = 2.0  # Free: and in one process


class Outgrown(Exception):
    """Work that seemed tiny has gone on for so long that loading Numba would have paid."""


class Stopgap(Backend):
    """NumPy, for as long as that is quicker than waiting for Numba's kernels."""

    spent: ClassVar[float] = 0.0  # As estimated from the work, so that runs repeat exactly

    def integrate(self, job: Integration, batches: Iterable[StepBatch]) -> Trajectory:
        def counted() -> Iterator[StepBatch]:
            for batch in batches:
                terms = batch.coefficients
                _spend(job, len(batch) * _cost(job.grid.ndim, callable(terms) or terms.rates_vary))
                yield batch

        return super().integrate(job, counted())

    def expand(
        self,
        job: Integration,
        coefficients: Coefficients,
        expansion: Expansion,
        signed: Array,
        supplied: bool = True,
    ) -> tuple[Trajectory, Envelope]:
        _spend(job, int(expansion.counts.sum()) + _OUTPUT_COST * job.output_count)
        return super().expand(job, coefficients, expansion, signed, supplied)

    def multistep(
        self, job: Integration, steps: int, batches: Iterable[FormulaBatch]
    ) -> tuple[Trajectory, Envelope]:
        _spend(job, steps * _VARYING_COST + _OUTPUT_COST * job.output_count)
        return super().multistep(job, steps, batches)


def _spend(job: Integration, steps: int) -> None:
    Stopgap.spent += _numpy_seconds(steps, job.members * job.grid.size)
    if Stopgap.spent > _ALL_TINY_JOBS:
        raise Outgrown


def backend_for(job: Job, stopgap: bool) -> Backend:
    """The job's backend. A caller that allows a `stopgap` must start again on `Outgrown`."""
    if job.resources.backend != "auto":
        return backends.load(job.resources.backend)
    overhead = _DRIVING if "cupy" in sys.modules else _STARTING
    if card := _card_for(job, job.resources.threads or os.cpu_count() or 1, overhead):
        return card
    seconds = _numpy_seconds(_steps(job), job.request.sweep.size * job.request.user_grid.size)
    tiny = seconds <= min(_TINY_JOB, _ALL_TINY_JOBS - Stopgap.spent)
    if stopgap and tiny and "fpgpu.backends.cpu.backend" not in sys.modules:
        Stopgap.spent += 0 if len(job.request.times) else seconds
        return Stopgap()
    return backends.on_cpu()


def backend_for_batch(job: Job) -> Backend:
    """The same for a run that may be resumed, and so must choose alike in every process."""
    if job.resources.backend != "auto":
        return backends.load(job.resources.backend)
    return _card_for(job, _USUAL_CORES, _STARTING) or backends.on_cpu()


def _card_for(job: Job, threads: int, overhead: float) -> Backend | None:
    members = job.request.sweep.size
    seconds = (
        _steps(job) * members * job.request.user_grid.size * _NUMBA_UPDATE / min(threads, members)
    )
    return backends.on_device() if seconds > overhead and _suits_a_card(job) else None


def _cost(ndim: int, varies: bool) -> int:
    return (_PLANE_COST if ndim > 1 else 1) * (_VARYING_COST if varies else 1)


def _steps(job: Job) -> int:
    """The job's work for each cell, in the simplest steps."""
    request = job.request
    problem = request.user_problem
    outputs = request.times.size
    if not outputs and not problem.state_names:
        steps = _RATE_COST * request.modes if "count" in job.task.options else _STATIC_COST
    elif job.method.dt:
        steps = TimeGrid.fixed(request.times, min(job.method.dt, job.method.max_dt or inf)).steps
    else:
        automatic = _HIGH_ORDER_STEPS if job.method.scheme == "auto" else _HALVED_STEPS
        steps = (_SERIES_TERMS if job.sums_series else automatic) + _OUTPUT_COST * outputs
    return steps * _cost(request.grid.ndim, problem.varies_in_time or bool(problem.state_names))


def _numpy_seconds(steps: int, cells: int) -> float:
    return steps * (_NUMPY_STEP + cells * _NUMPY_UPDATE)


def _suits_a_card(job: Job) -> bool:
    """Whether the job is wide enough, and needs nothing heavy that only the host can do."""
    changing = {"t", *job.request.sweep.values, *job.request.user_problem.state_names}
    if any(term.is_callable and term.names & changing for term in job.request.user_problem.terms):
        return False
    if job.request.user_grid.ndim > 1:
        return (
            bool(len(job.request.times))
            and job.request.sweep.size * job.request.user_grid.size >= _FEWEST_CELLS
        )
    ring_rates = "count" in job.task.options and job.request.user_grid.axes[0].periodic
    return job.request.sweep.size >= _FEWEST_LINES and not ring_rates
