"""Which backend "auto" means for a job."""

import sys
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import ClassVar

from fpgpu import backends, limits
from fpgpu.arrays import Array
from fpgpu.backends.base import Backend, Integration
from fpgpu.backends.cores import cpu_threads
from fpgpu.backends.cuda import device
from fpgpu.flux.coefficients import Coefficients
from fpgpu.job import costs
from fpgpu.job.job import Job
from fpgpu.stepping.bdf import StepBatch, Trajectory
from fpgpu.stepping.envelope import Envelope
from fpgpu.stepping.multistep import FormulaBatch
from fpgpu.stepping.series import Expansion

OPENING = 1.0  # Free: the seconds that it takes to load CuPy and open a card, beyond Numba's own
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
                _spend(
                    job,
                    len(batch)
                    * costs.step_cost(job.grid.ndim, callable(terms) or terms.rates_vary),
                )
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
        _spend(job, int(expansion.counts.sum()) + costs.OUTPUT_COST * job.output_count)
        return super().expand(job, coefficients, expansion, signed, supplied)

    def multistep(
        self, job: Integration, steps: int, batches: Iterable[FormulaBatch]
    ) -> tuple[Trajectory, Envelope]:
        _spend(job, steps * costs.VARYING_COST + costs.OUTPUT_COST * job.output_count)
        return super().multistep(job, steps, batches)


def _spend(job: Integration, steps: int) -> None:
    Stopgap.spent += costs.on_numpy(steps, job.members * job.grid.size)
    if Stopgap.spent > _ALL_TINY_JOBS:
        raise Outgrown


def backend_for(job: Job, stopgap: bool) -> Backend:
    """The job's backend. A caller that allows a `stopgap` must start again on `Outgrown`."""
    if job.resources.backend != "auto":
        return suited(job, backends.load(job.resources.backend))
    opening = OPENING * ("fpgpu.backends.cuda.backend" not in sys.modules)
    if card := _card_for(job, job.resources.threads, opening):
        return card
    cells = job.request.sweep.size * job.request.user_grid.size
    seconds = costs.on_numpy(costs.steps(job), cells)
    tiny = seconds <= min(_TINY_JOB, _ALL_TINY_JOBS - Stopgap.spent)
    if stopgap and tiny and "fpgpu.backends.cpu.backend" not in sys.modules:
        Stopgap.spent += 0 if len(job.request.times) else seconds
        return Stopgap()
    return suited(job, backends.on_cpu())


def backend_for_batch(job: Job) -> Backend:
    """The same for a run that may be resumed, and so must choose alike in every process."""
    if job.resources.backend != "auto":
        return suited(job, backends.load(job.resources.backend))
    return suited(job, _card_for(job, _USUAL_CORES, OPENING) or backends.on_cpu())


def suited(job: Job, backend: Backend) -> Backend:
    """The backend, or if its fused kernels cannot take the job, one on the host that can."""
    if job.is_fused:
        return backend
    return (backends.on_cpu() if backend.capacity.device_bytes else backend).unfused()


def _card_for(job: Job, threads: int | None, opening: float) -> Backend | None:
    if not device.driver_is_installed():  # Then importing CuPy would only cost a second.
        return None
    wins = card_wins(job, job.request.sweep.size, threads or cpu_threads(), opening)
    return backends.on_device() if wins else None


def card_wins(job: Job, members: int, threads: int, opening: float) -> bool:
    """The one rule for a card: whether so many members should be done sooner there."""
    on_card = opening + costs.on_card(job, members)
    return on_card < costs.on_numba(job, members, threads) and not _waits_for_host(job)


def fewest_for_card(job: Job, threads: int, opening: float) -> int | None:
    """The fewest members for which that rule takes the card, if any sweep has enough."""
    counts = range(1, limits.MEMBERS + 1)
    index = bisect_left(counts, True, key=lambda count: card_wins(job, count, threads, opening))
    return counts[index] if index < len(counts) else None


def _waits_for_host(job: Job) -> bool:
    """Whether the job needs something heavy that only the host can do."""
    request = job.request
    problem = request.user_problem
    if not job.is_fused:
        return True
    changing = {"t", *request.sweep.values, *problem.state_names}
    if any(term.is_callable and term.names & changing for term in problem.terms):
        return True
    if "count" in job.task.options:
        return request.user_grid.can_circulate or job.task.name == "modes"
    takes_bdf_steps = job.method.scheme != "auto" or not request.times.size
    return bool(request.mapping) or (bool(problem.state_names) and takes_bdf_steps)
