"""Chunks on a Dask cluster. Workers only compute, so they need no shared disk."""

import contextlib
import itertools
import logging
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fpgpu import backends, checks, limits
from fpgpu.backends.base import Capacity
from fpgpu.backends.cores import usable_cores
from fpgpu.errors import BackendError, ProblemError
from fpgpu.job.job import Job
from fpgpu.run.choice import backend_for_batch, suited
from fpgpu.run.chunks import solve_chunk
from fpgpu.storage.header import Chunk, Header

_LOOPBACK = "127.0.0.1"
_PATIENCE_SECONDS = 30  # Free


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise BackendError(
            "Dask is not installed. Install fpgpu with the 'cluster' extra."
        ) from None
    return distributed


def cluster_spec(workers: int | None, gpus: Sequence[str] = ()) -> dict[str, Any]:
    """Local workers: one for each GPU, or a number that share the cores evenly."""
    distributed = _distributed()
    count = len(gpus) or checks.whole("--workers", workers, 1, limits.WORKERS)
    shared = {
        "nthreads": 1 if gpus else max(usable_cores() // count, 1),
        "host": _LOOPBACK,
        "memory_limit": 0,
        "silence_logs": logging.CRITICAL,
        # Ctrl-C reaches the whole process group. This process takes it, and stops the workers.
        "preload": ["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"],
    }
    environments = [{"CUDA_VISIBLE_DEVICES": gpu} for gpu in gpus] or [{}] * count
    scheduler = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    return {
        "scheduler": {"cls": distributed.Scheduler, "options": scheduler},
        "workers": {
            index: {"cls": distributed.Nanny, "options": shared | {"env": environment}}
            for index, environment in enumerate(environments)
        },
    }


@contextlib.contextmanager
def connect(workers: int | None, gpus: str | None, scheduler: str | None) -> Iterator[Any]:
    """A client for whichever of the three was asked for, or None for none."""
    asked = sum(each is not None for each in (workers, gpus, scheduler))
    if asked > 1:
        raise ProblemError("--workers, --gpus and --scheduler exclude each other. Give one.")
    with contextlib.ExitStack() as stack:
        if not asked:
            yield None
            return
        distributed = _distributed()
        address = scheduler
        if scheduler is None:
            stack.enter_context(distributed.utils.silence_logging_cmgr(logging.CRITICAL))
            spec = cluster_spec(workers, () if gpus is None else _devices(gpus))
            address = stack.enter_context(
                distributed.SpecCluster(**spec, silence_logs=logging.CRITICAL)
            )
        try:
            client = distributed.Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise BackendError(f"Cannot reach the scheduler: {error}. Check its address.") from None
        yield stack.enter_context(client)


def _devices(text: str) -> list[str]:
    devices = [part.strip() for part in text.split(",")]
    if not all(part.isdigit() for part in devices) or len(set(devices)) < len(devices):
        raise ProblemError(f"--gpus is {checks.brief(text)}. Give different numbers, as in 0,1.")
    # The numbers count the devices that this process sees, as they do for CuPy.
    visible = [part for part in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if part]
    if visible and max(map(int, devices)) >= len(visible):
        raise ProblemError(
            f"CUDA_VISIBLE_DEVICES shows {len(visible)} device(s). Count them from 0."
        )
    return [visible[int(part)] for part in devices] if visible else devices


def _probe(packed: bytes) -> tuple[str, Capacity]:
    backend = backend_for_batch(pickle.loads(packed))
    return backend.name, backend.capacity


def _solve(packed: bytes, start: int, stop: int) -> Chunk:
    job, header = pickle.loads(packed)
    tolerant = job.request.sweep.size > 1
    backend = suited(job, backends.load(header.backend))
    return solve_chunk(job, backend, header, range(start, stop), tolerant)


@contextlib.contextmanager
def _losses() -> Iterator[None]:
    from concurrent.futures import CancelledError

    distributed = _distributed()
    try:
        yield
    except (distributed.KilledWorker, distributed.comm.CommClosedError, CancelledError) as error:
        raise BackendError(
            f"The cluster failed ({type(error).__name__}). Finished chunks are kept: check the "
            "workers' logs and memory, and run the same command again."
        ) from error


def remote_backend(client: Any, job: Job) -> tuple[str, Capacity]:
    """The backend that the workers pick."""
    import cloudpickle

    with _losses():
        if not client.nthreads():
            print("fpgpu: the scheduler has no workers. Waiting for one...", file=sys.stderr)
        packed = cloudpickle.dumps(job)
        chosen: tuple[str, Capacity] = client.submit(_probe, packed, pure=False).result()
        return chosen


def solve_remotely(
    client: Any,
    job: Job,
    header: Header,
    ranges: list[tuple[int, int]],
    report: Callable[[float], None],
) -> Iterator[Chunk]:
    """Chunks as they end. Dask reruns those of a worker that dies."""
    import cloudpickle

    # Sent once, and as a task rather than as scattered data, which would die with its worker.
    packed = client.submit(bytes, cloudpickle.dumps((job, header)), pure=False)
    waiting = iter(ranges)
    running = _distributed().as_completed(loop=client.loop)
    submitted: set[Any] = set()

    def top_up() -> None:
        # Few chunks at a time, so that results cannot pile up in the workers' memory.
        room = 2 * max(sum(client.nthreads().values()), 1) - len(submitted)
        for start, stop in itertools.islice(waiting, max(room, 0)):
            submitted.add(future := client.submit(_solve, packed, start, stop, pure=False))
            running.add(future)

    try:
        with _losses():
            top_up()
            for future in running:
                yield (chunk := future.result())
                report(len(chunk))
                submitted.remove(future)
                future.release()
                top_up()
    finally:
        with contextlib.suppress(Exception):  # The cluster may be gone.
            client.cancel(list(submitted))
