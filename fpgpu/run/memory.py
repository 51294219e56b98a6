"""How much memory this process may still take."""

import contextlib
import math
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from fpgpu.errors import ProblemError
from fpgpu.job.job import Job
from fpgpu.linalg.chains import can_factor

OWN_GROUPS = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
_NO_LIMIT = 2**60  # Derived: a control group with no limit states a larger one than this.
_ALWAYS_FITS = 2**25  # Free: bytes. Asking would cost a small solve more than it takes.
# Measured on 243² and 486² cells: the peak of a sparse solve on n cells, over n·log₂n
_FACTOR_BYTES = 125
# The files that hold a group's limit and its use, and the entry for the cache that it can drop
_VERSION_2 = ("memory.max", "memory.current", "inactive_file")
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available() -> int:
    """The least that the machine, any control group that we are in, and ulimit leave."""
    import psutil

    room = [psutil.virtual_memory().available, *_room_in_groups()]
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            room.append(limit - psutil.Process().memory_info().vms)
    return max(int(min(room)), 0)


def _room_in_groups() -> Iterator[int]:
    for folder, names in _limited_groups(OWN_GROUPS, GROUPS):
        with contextlib.suppress(OSError, ValueError):
            limit = int((folder / names[0]).read_text())
            used = 0
            with contextlib.suppress(OSError):
                used = int((folder / names[1]).read_text())
                statistics = (folder / "memory.stat").read_text().splitlines()
                used -= int(dict(map(str.split, statistics)).get(names[2], 0))
            yield limit - used


@cache  # The search takes a millisecond.
def _limited_groups(own_groups: Path, groups: Path) -> list[tuple[Path, tuple[str, str, str]]]:
    """Containers and SLURM set the limit on our group, or on any above it."""
    entries = own_groups.read_text().splitlines() if own_groups.exists() else []
    limited = []
    for _, controllers, group in (entry.split(":", 2) for entry in entries):
        if controllers and "memory" not in controllers.split(","):
            continue
        root, names = (groups / "memory", _VERSION_1) if controllers else (groups, _VERSION_2)
        own = Path(group.lstrip("/"))
        for folder in (root / each for each in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError):  # No such group here, or "max"
                if int((folder / names[0]).read_text()) < _NO_LIMIT:
                    limited.append((folder, names))
    return limited


def check_memory(needed: int, remedy: str) -> None:
    """Refuse a job that cannot fit, before the system has to kill it."""
    if needed >= _ALWAYS_FITS and needed > (room := available()):
        raise ProblemError(
            f"The result is too large for memory: it needs {needed / 1e9:,.2f} GB, and "
            f"{room / 1e9:,.2f} GB are free. {remedy}"
        )


def check_direct_solve(job: Job) -> None:
    """Refuse a plane without a cycle, if its sparse factors cannot fit."""
    grid = job.request.grid
    if grid.ndim == 1 or job.method.cycle.iterate or not can_factor(grid.shape):
        return
    needed = _FACTOR_BYTES * grid.size * math.log2(grid.size)
    if needed >= _ALWAYS_FITS and needed > (room := available()):
        raise ProblemError(
            f"A direct solve on {grid.size:,} cells needs about {needed / 1e9:,.1f} GB, and "
            f"{room / 1e9:,.1f} GB are free. Use cycle='auto', or fewer cells."
        )
