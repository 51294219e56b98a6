"""Large runs to disk: python -m benchmarks.batch"""

import tempfile
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path

from benchmarks.line import job
from benchmarks.timing import peak_growth, ratio, seconds, side_by_side, table
from fpgpu.cli import main

RUN_FILE = """
[problem]
drift = "x - x**3"
sigma = 0.4
domain = [-3, 3]
initial = {{ gaussian = {{ mean = 0, std = 0.2 }} }}
[solve]
times = {{ from = {first}, to = 1, count = {kept} }}
dt = {dt}
backend = "numba"
threads = 1
[sweep]
sigma = {{ from = 0.3, to = 1, count = {members} }}
"""


def run(members, kept, *flags):
    """The whole `fpgpu run` command in this process, so without start-up."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "run.toml")
        file.write_text(RUN_FILE.format(first=1 / kept, kept=kept, dt=1 / 243, members=members))
        arguments = ["run", str(file), "--out", f"{folder}/out.nc", "--no-plot", *flags]
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            code = main(arguments)
        assert code == 0, code


def large_runs():
    run(1000, 10)
    once = {"rounds": 3, "warm": False}
    small, large = side_by_side(*(partial(run, size, 10) for size in (10_000, 100_000)), **once)
    to_disk, in_memory = side_by_side(partial(run, 100_000, 1), job(100_000, 243), **once)
    rows = [
        ["Peak memory, with ten outputs", f"{peak_growth(partial(run, 100_000, 10)):.0f} MB"],
        ["Time with ten outputs", seconds(large)],
        ["The same, divided by that of 10,000 members", ratio(large, small)],
        ["Time with one output, divided by that of `fp.solve`", ratio(to_disk, in_memory)],
    ]
    return table(["`fpgpu run`, 100,000 × 243 × 243", "Measured"], rows)


TABLES = {"batch": large_runs}

if __name__ == "__main__":
    print(large_runs())
