"""How many threads this process may really run at once."""

import contextlib
import math
import os
import sys
from pathlib import Path

CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def usable_cores() -> int:
    """The least that the machine, the affinity that SLURM sets, and a container's quota leave."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError):  # No such file, or a quota of "max"
        quota, period = map(int, CPU_QUOTA.read_text().split())
        cores = min(cores or 1, math.ceil(quota / period))
    return cores or 1


def cpu_threads() -> int:
    """Those that the CPU backend takes by default. Asking does not load Numba."""
    if numba := sys.modules.get("numba"):
        # Unless set_num_threads was called there is no layer, and asking would start a pool.
        with contextlib.suppress(ValueError):
            numba.threading_layer()
            return min(int(numba.get_num_threads()), usable_cores())
    wanted = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(int(wanted), 1) if wanted.isdecimal() else usable_cores()
