"""Work through a sweep in chunks, keep each as it ends, and then write the result."""

import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from fpgpu import backends, checks
from fpgpu.accuracy.domain import with_chosen_cells
from fpgpu.backends.base import Backend, Capacity
from fpgpu.batch import cluster
from fpgpu.batch.identity import callable_values, identity
from fpgpu.batch.journal import Journal
from fpgpu.batch.report import BatchReport, note_extremes
from fpgpu.errors import ProblemError, public
from fpgpu.job.context import Context
from fpgpu.job.job import Job
from fpgpu.job.progress import Progress, ProgressLike
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import SweepLike
from fpgpu.results.base import cpu_work
from fpgpu.results.flags import WarningLog
from fpgpu.run import catalogue
from fpgpu.run.arguments import keep_name, make_job
from fpgpu.run.choice import backend_for_batch, suited
from fpgpu.run.chunks import check_members, solve_chunk
from fpgpu.run.memory import available, check_direct_solve, check_memory
from fpgpu.run.sizes import block_size, host_bytes
from fpgpu.storage import files
from fpgpu.storage.header import Chunk, Header
from fpgpu.tasks import task_named

__all__ = ["BatchReport", "run_batch"]

DEFAULT_MEMORY = 10**9  # Free
_FEWEST_CHUNKS = 16  # Free: a long run has at least so many, so that a crash loses little.
_MOST_BLOCKS = 32  # Free: in one chunk
_MOST_ATTEMPTS = 3  # Free: at writing a chunk that reads back whole


@public
def run_batch(
    problem: Problem,
    out: str | os.PathLike[str],
    *,
    task: str = "solve",
    sweep: SweepLike = None,
    keep: str = "all",
    memory: int | str | None = None,
    overwrite: bool = False,
    client: Any = None,
    progress: ProgressLike = None,
    **options: Any,
) -> BatchReport:
    """Solve a sweep of any size straight to a file. If it is stopped, the same call resumes it.

    A member that fails gets a status, a reason and NaN, and the others go on.

    Parameters
    ----------
    problem : Problem
    out : path
        Ends in .nc, .zarr or .csv. It appears only when it is whole.
    task : {"solve", "steady_state", "first_passage", "relaxation_rates", "modes", "backward"}
    sweep : dict or Members, optional
    keep : {"all", "density", "moments"}
        "density" leaves out the currents, and "moments" the densities too, as CSV always does.
    memory : int or str, optional
        The budget for arrays, in bytes or as in "500MB". By default 1 GB. It is held to half
        of what is free, and a resumed run may have another.
    overwrite : bool
        Whether to replace an existing result, and to start afresh where a run is unfinished. To
        resume a run that was started so, leave it out.
    client : distributed.Client, optional
        A Dask cluster to solve the chunks on.
    progress : bool or callable, optional
        As for `solve`.
    **options
        Those of the task's own function, such as ``times``, ``cells`` or ``count``.

    Returns
    -------
    BatchReport

    Raises
    ------
    ProblemError
        For bad input, an existing result, or an unfinished run with other settings.
    OSError
        If the disk is full. Finished chunks are kept.
    """
    began = time.perf_counter()
    out = files.as_path(out)
    keep = keep_name(keep)
    keep = "moments" if files.kind_of(out) == ".csv" else keep
    job = make_job(task_named(task), problem, sweep, options | {"keep": keep})
    budget = None if memory is None else parse_bytes(memory)
    if client is None:
        backend = backend_for_batch(job)
        name = backend.name
        capacity = backend.capacity
        threads = backend.threads(job.resources.threads)
    else:
        # Each worker thread takes one chunk, so that the cores are not oversubscribed.
        job = job._replace(resources=job.resources._replace(threads=1))
        (name, capacity) = cluster.remote_backend(client, job)
        threads = 1
    piloting = backend if client is None else suited(job, backends.on_cpu())
    job = with_chosen_cells(job, Context(piloting))
    header = catalogue.header_for(job, name)
    size = _chunk_size(job, header, capacity, threads, budget)
    check_direct_solve(job)
    _refuse_if_all_are_bad(job, block_size(job, capacity))
    report = BatchReport(out, name, job.request.sweep.size)

    with (
        Journal.locked(out, header, partial(callable_values, job)) as journal,
        ExitStack() as stack,
    ):
        overwrite_result = overwrite or journal.may_replace_result()
        files.check_target(out, header.inputs, overwrite_result)
        journal.begin(identity(job, header), overwrite)
        missing = journal.missing(report.members, size)
        report.resumed = report.members - sum(stop - start for start, stop in missing)
        _refuse_if_disk_is_small(out, header, report.members, report.members - report.resumed)
        advance = stack.enter_context(Progress(progress, report.members, report.resumed)).advance
        for _ in range(_MOST_ATTEMPTS):
            if client is None:
                solve = partial(solve_chunk, job, backend, header, report=advance)
                journal.save_all(solve(range(*each), report.members > 1) for each in missing)
            else:
                journal.save_all(cluster.solve_remotely(client, job, header, missing, advance))
            journal.verify()  # A long run gives its first chunks time to be damaged.
            if not (missing := journal.missing(report.members, size)):
                break
        else:
            raise OSError(
                f"Chunks in {journal.folder} keep failing their checksum. Use another disk."
            )

        log = WarningLog(header)
        journal.mark_publishing()
        chunks = _summarised(journal.chunks(size), header, report, log)
        files.write(out, header, chunks, overwrite_result, journal.folder)
        journal.clear()
    report.seconds = time.perf_counter() - began
    report.warnings = log.messages()
    log.warn()
    return report


def parse_bytes(given: object) -> int:
    """A size such as 2e9, "2GB" or "512 MiB"."""
    if not isinstance(given, str):
        return int(checks.positive("memory", given))
    match = re.fullmatch(r"\s*(\d{1,18}\.?\d*(?:e\d\d?)?)\s*([kmgt]?)(i?)b?\s*", given.lower())
    if not match or not float(match[1]):
        raise ProblemError(f"memory is {checks.brief(given)}. Give a size such as 500MB or 2GB.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def _chunk_size(
    job: Job, header: Header, capacity: Capacity, threads: int, budget: int | None
) -> int:
    """Whole blocks if the budget allows, for then the chunk size cannot change the numbers."""
    block = block_size(job, capacity)
    result = header.member_bytes(header.variables)
    each = 2 * result + host_bytes(job, capacity, 1, result)
    check_memory(each, "Even one member does not fit: ask for fewer times or cells.")
    if budget is not None and budget < each:
        raise ProblemError(
            f"One member needs about {each / 1e6:.3g} MB, over the memory budget. Raise the budget."
        )
    affordable = max(min(budget or DEFAULT_MEMORY, available() // 2) // each, 1)
    if affordable < block:
        return affordable
    # Enough blocks to keep every thread busy, and few enough that a crash loses little.
    rounds = min(
        job.request.sweep.size // (block * threads * _FEWEST_CHUNKS), _MOST_BLOCKS // threads
    )
    return block * min(max(rounds, 1) * threads, affordable // block)


def _refuse_if_all_are_bad(job: Job, size: int) -> None:
    """A mistake that spoils every member is bad input, and no failure of some."""
    first_error = None
    sweep = job.request.sweep
    for first in range(0, sweep.size, size):
        block = sweep.block(first, min(first + size, sweep.size))
        try:
            check_members(job, block, Context(Backend()))
            return None
        except ProblemError as error:
            if 0 < len(error.reasons) < len(block):
                return None
            first_error = first_error or error
    assert first_error is not None
    raise first_error


def _refuse_if_disk_is_small(out: Path, header: Header, members: int, missing: int) -> None:
    """The chunks and the result lie side by side until that is whole."""
    needed = (members + missing) * header.member_bytes(header.variables)
    if needed > (free := shutil.disk_usage(out.parent).free):
        raise ProblemError(
            f"The batch needs {needed / 1e9:,.1f} GB of disk while it runs, and {free / 1e9:,.1f} "
            f"GB are free beside {out}. Keep only the moments, ask for fewer members or times, or "
            "write it to a larger disk."
        )


def _summarised(
    chunks: Iterator[Chunk], header: Header, report: BatchReport, log: WarningLog
) -> Iterator[Chunk]:
    for chunk in chunks:
        log.add(chunk.start, chunk.fields)
        note_extremes(report.worst, chunk)
        report.on_cpu = tuple(dict.fromkeys(report.on_cpu + cpu_work(header, chunk.fields)))
        for member, reason in sorted(chunk.reasons.items()):
            report.failures[member] = f"{header.sweep.describe(member)}: {reason}"
        yield chunk
