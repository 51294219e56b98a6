"""Times from a new process: python -m benchmarks.startup"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import contenders
from benchmarks.timing import ratio, seconds, side_by_side, table


def python(*arguments, **environment):
    # Without cached bytecode, every start would time the compiling of NumPy's source.
    environment["PYTHONDONTWRITEBYTECODE"] = ""
    options = {"cwd": Path(__file__).parent.parent, "env": os.environ | environment}
    return partial(
        subprocess.run, [sys.executable, *arguments], check=True, capture_output=True, **options
    )


def imports():
    jobs = [
        ("`import fpgpu`", python("-c", "import fpgpu")),
        ("`from fpgpu import solve`", python("-c", "from fpgpu import solve")),
        ("`fpgpu --help`", python("-m", "fpgpu", "--help")),
    ]
    numpy, *times = side_by_side(python("-c", "import numpy"), *(job[1] for job in jobs))
    rows = [
        [label, seconds(time), ratio(time, numpy)]
        for (label, _), time in zip(jobs, times, strict=True)
    ]
    return table(["Command", "Time", "Times that of `import numpy`"], rows)


def one_solve(solver, **environment):
    code = f"from benchmarks.contenders import *; {solver.__name__}(OU, 120, 100)"
    return python("-c", code, **environment)


def first_ever():
    with tempfile.TemporaryDirectory() as empty:
        one_solve(contenders.fpgpu_fixed, NUMBA_CACHE_DIR=empty)()


def cold_starts():
    jobs = {
        "fpgpu, numba, the first run after installing": first_ever,
        "fpgpu, numba": one_solve(contenders.fpgpu_fixed),
        "fpgpu, numpy": one_solve(contenders.fpgpu_numpy),
    }
    for name, solver in contenders.CONTENDERS.items():
        if not name.startswith(("fpgpu", "Euler")):
            jobs[name] = one_solve(solver)
    times = map(seconds, side_by_side(*jobs.values(), rounds=2))
    return table(["Solver", "Import, set up and solve"], list(zip(jobs, times, strict=True)))


TABLES = {"imports": imports, "cold": cold_starts}

if __name__ == "__main__":
    for make in TABLES.values():
        print(make(), end="\n\n", flush=True)
