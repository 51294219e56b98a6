"""This checkout beside the release, commit eb372d3: python -m benchmarks.release [word ...]

Each side is a process of its own that stays alive, and they take turns. It needs the git history.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.timing import ratio_row, side_by_side, table

ROOT, RELEASE = Path(__file__).parent.parent, "eb372d3"
WORKER = """
import sys, warnings
import numpy as np
import fpgpu as fp
warnings.simplefilter("ignore")
one = {"backend": "numba", "threads": 1}
unchecked = one | {"estimate_error": False}
well = fp.Problem("x - x^3", 0.4, (-3, 3), fp.Gaussian(0, 0.2))
spring = fp.Problem("-x", 1, (-6, 6), fp.Gaussian(1, 0.3))
forced = well.replace(drift="x - x^3 + 0.3*sin(3*t)")
herd = well.replace(drift="x - x^3 + (mean(x) - x)/2", initial=fp.Gaussian(0.3, 0.2))
flow = fp.Problem(("-x + 2*y", "-y - 2*x"), 1, ((-5, 5), (-5, 5)), fp.Gaussian((1, 0), 0.5))
sigmas = lambda members: {"sigma": np.linspace(0.3, 1, members)}
speeds = {"w": np.linspace(1, 3, 512)}
def driven(drift, sigma=0.5):
    problem = fp.Problem(drift, sigma, (-3, 3), fp.Gaussian(0, 0.2), params={"w": 1})
    return fp.solve(problem, [1], dt=1/243, sweep=speeds, **one)
ring = fp.Problem("0.5 + sin(x)", 1, (0, "2*pi"), boundary="periodic")
duffing = fp.Problem(("y", "x - x^3 - y/2"), (0, 0.5), ((-2.5, 2.5), (-3, 3)))
def plane_sweep(lo, hi):
    return fp.solve(flow, [1], dt=0.01, cells=81, sweep={"sigma": np.linspace(lo, hi, 16)}, **one)
def from_gaussian(drift, sigma, reach, mean, std, times):
    domain = [(-each, each) for each in reach]
    found = fp.solve(fp.Problem(drift, sigma, domain, fp.Gaussian(mean, std)), times, **one)
    assert found.error_estimate < 5e-3
moments = {"keep": "moments"}
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""
JOBS = {
    "Default, one small solve, ten times": "for _ in range(10): fp.solve(spring, [1], **one)",
    "Default, 256 σ": "fp.solve(well, [1], sweep=sigmas(256), **one)",
    "Default, 256 σ to 1e-7": "fp.solve(well, [1], sweep=sigmas(256), accuracy=1e-7, **one)",
    "Default, 256 σ, 100 outputs": "fp.solve(well, np.arange(1, 101)/20, sweep=sigmas(256), **one)",
    "Default, 256 σ, forced": "fp.solve(forced, [5], sweep=sigmas(256), **one)",
    "Default, 32 σ with mean(x)": "fp.solve(herd, [3], sweep=sigmas(32), **one)",
    "256 × 729, unchecked": (
        "fp.solve(well, [1], dt=1/729, cells=729, sweep=sigmas(256), **unchecked)"
    ),
    "1 × 243, unchecked": "fp.solve(well, [1], dt=1/243, **unchecked).mean",
    "Red-black, 256 × 243, unchecked": (
        "fp.solve(well, [1], dt=1/243, sweep=sigmas(256), cycle='red-black', **unchecked)"
    ),
    "Steady state, 100,000 × 243, unchecked": (
        "fp.steady_state(well, sweep=sigmas(100_000), **unchecked).mean"
    ),
    "256 × 729": "fp.solve(well, [1], dt=1/729, cells=729, sweep=sigmas(256), **one)",
    "4,096 × 243": "fp.solve(well, [1], dt=1/243, sweep=sigmas(4096), **one)",
    "Drift + 0.3 sin(w t), 512 × 243": "driven('x - x^3 + 0.3*sin(w*t)')",
    "Drift sin(x − w t), 512 × 243": "driven('sin(x - w*t)')",
    "Noise in x and t, 512 × 243": "driven('x - x^3', '0.6 + 0.1*sin(x)*cos(w*t)')",
    "Moments at 243 outputs, 512 × 243": (
        "r = fp.solve(well, np.arange(1, 244)/243, dt=1/243, sweep=sigmas(512), **one, **moments)"
        "; r.mean, r.variance"
    ),
    "Three rates, 512 × 243": "fp.relaxation_rates(well, 3, sweep=sigmas(512), **one)",
    "A ring at rest, 512 × 243": "fp.steady_state(ring, sweep=sigmas(512), **one)",
    "Plane, default options": "fp.solve(flow, [1], **one)",
    "Plane, 16 × 81², σ from 1 to 2": "plane_sweep(1, 2)",
    "Plane, 16 × 81², σ from 0.5 to 1.5": "plane_sweep(0.5, 1.5)",
    "Duffing at rest, default options": "fp.steady_state(duffing, **one)",
    "Plane at rest, 729²": "fp.steady_state(flow, cells=729, **one)",
    "Plane at rest, 729², unchecked": "fp.steady_state(flow, cells=729, **unchecked)",
    "Plane, 100 steps, 243², unchecked": "fp.solve(flow, [1], dt=0.01, **unchecked)",
}


@contextlib.contextmanager
def worker(folder):
    """A function that runs a line of code with the fpgpu in `folder`."""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
    environment = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen([sys.executable, "-c", WORKER], env=environment, **options) as process:

        def run(code):
            print(code, file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise RuntimeError(f"The worker failed on: {code}")

        yield run


def beside_release(words=(), jobs=JOBS):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "fpgpu"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with worker(ROOT) as ours, worker(folder) as theirs:
            rows = [
                ratio_row(label, *side_by_side(partial(ours, code), partial(theirs, code)))
                for label, code in jobs.items()
                if not words or any(word in label for word in words)
            ]
    return table(["Job", "This version", "The release", "Ratio"], rows)


if __name__ == "__main__":
    print(beside_release(sys.argv[1:]))
