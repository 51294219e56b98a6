"""Large runs to disk: python -m benchmarks.batch"""

import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path

from benchmarks.line import job
from benchmarks.timing import peak_growth, seconds, side_by_side, table, verdict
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
    """Seconds for the whole `fpgpu run` command in this process, so without start-up."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "run.toml")
        file.write_text(RUN_FILE.format(first=1 / kept, kept=kept, dt=1 / 243, members=members))
        arguments = ["run", str(file), "--out", f"{folder}/out.nc", "--no-plot", *flags]
        began = time.perf_counter()
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            code = main(arguments)
        assert code == 0, code
        return time.perf_counter() - began


def large_runs():
    run(1000, 10)
    small, large = (min(run(members, 10) for _ in range(3)) for members in (10_000, 100_000))
    megabytes = peak_growth(partial(run, 100_000, 10))

    def over_solve(label, *flags, **options):
        in_memory = job(100_000, 243, **options)
        pairs = [
            (run(100_000, 1, *flags), *side_by_side(in_memory, rounds=1, warm=False))
            for _ in range(3)
        ]
        ours, theirs = map(min, zip(*pairs, strict=True))
        figure = f"{seconds(ours)} / {seconds(theirs)} = {ours / theirs:.2f}"
        return [label, figure, "1.5", verdict(ours <= 1.5 * theirs)]

    growth = f"{seconds(large)} / {seconds(small)} = {large / small:.1f}"
    rows = [
        ["Ten times: peak memory", f"{megabytes:.0f} MB", "1000 MB", verdict(megabytes < 1000)],
        ["Ten times: over 10,000 members", growth, "11", verdict(large <= 11 * small)],
        over_solve("One time: over `fp.solve`, both with the error estimate", estimate_error=True),
        over_solve("One time: over `fp.solve`, both without", "--set", "estimate_error=false"),
    ]
    return table(["`fpgpu run`, 100,000 × 243 × 243", "Measured", "At most", ""], rows)


TABLES = {"batch": large_runs}

if __name__ == "__main__":
    print(large_runs())
