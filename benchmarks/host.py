"""How much the host holds a card back: python -m benchmarks.host [--profile] [word ...]

It needs no GPU, and measures none. A job's ceiling is Numba's time on one thread, over the time
that the host needs when every kernel and every copy is instant: see tests/cuda/null_device.py.
The driver's own cost for each launch, and the bus, are not in it.
"""

import contextlib
import cProfile
import pstats
import statistics
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import fpgpu as fp
from benchmarks.timing import ratio, seconds, side_by_side, table

MEMBERS = 10_000
WELL = fp.Problem("x - x^3", 0.4, (-3, 3), fp.Gaussian(0, 0.2))


def jobs(members=MEMBERS):
    """The sweeps over time, and the others."""
    sigmas, speeds = {"sigma": np.linspace(0.3, 1, members)}, {"w": np.linspace(1, 5, members)}

    def driven(drift):
        problem = WELL.replace(drift=drift, params={"w": 1})
        return partial(fp.solve, problem, [1], dt=1 / 243, sweep=speeds)

    over_time = {
        "243 steps, one output": partial(fp.solve, WELL, [1], dt=1 / 243, sweep=sigmas),
        "11 outputs": partial(fp.solve, WELL, np.linspace(0, 1, 11), dt=1 / 240, sweep=sigmas),
        "Automatic steps": partial(fp.solve, WELL, [1], sweep=sigmas),
        "Drift + 0.3 sin(w t)": driven("x - x^3 + 0.3*sin(w*t)"),
        "Drift sin(x − w t)": driven("sin(x - w*t)"),
    }
    walls = WELL.replace(boundary="absorbing")
    return over_time, {
        "Steady state": partial(fp.steady_state, WELL, sweep=sigmas),
        "First passage": partial(fp.first_passage, walls, sweep=sigmas),
        "Relaxation rates": partial(fp.relaxation_rates, WELL, 1, sweep=sigmas),
    }


@contextlib.contextmanager
def quick_kernels():
    """The emulator would take hours over these jobs, so Numba makes their tapes."""
    from fpgpu import backends
    from fpgpu.backends.cuda.backend import CupyBackend

    numba = backends.load("numba")

    def from_device(values):
        return values.data._data if hasattr(values, "_cupy") else values

    def integrate(self, job, stages):
        def on_host():
            for stage in stages:
                yield type(stage)(
                    **vars(stage) | {"coefficients": stage.coefficients.map(from_device)}
                )

        found = numba.integrate(job, on_host())
        for name in ("masses", "totals", "outflow", "cycles", "failed"):
            setattr(found, name, self.place(getattr(found, name).copy()))
        return found

    with mock.patch.object(CupyBackend, "integrate", integrate):
        yield


def measure(label, job, profile):
    from tests.cuda import null_device

    play = null_device.taped(partial(job, backend="cupy"), quick_kernels)
    host, cpu = side_by_side(play, partial(job, backend="numba", threads=1), rounds=3)
    counts = play()[1]
    if profile:
        (profiler := cProfile.Profile()).runcall(play)
        pstats.Stats(profiler).sort_stats("cumulative").print_stats(45)
    traffic = f"{counts.uploaded / 1e6:.2g} / {counts.downloaded / 1e6:.3g}"
    row = [label, seconds(cpu), seconds(host), ratio(cpu, host), counts.launches, counts.waits]
    return [*row, traffic], statistics.median(np.divide(cpu.repeats, host.repeats))


def report(words=(), profile=False):
    warnings.simplefilter("ignore", fp.AccuracyWarning)
    (over_time, others), rows, ceilings = jobs(), [], []
    for label, job in (over_time | others).items():
        if words and not any(word in label for word in words):
            continue
        if job.func not in (fp.solve, fp.steady_state):
            rows.append(measure(label, job, profile)[0])
            continue
        row, ceiling = measure(label, partial(job, keep="moments"), profile)
        ceilings += [ceiling] * (label in over_time)
        rows += [row] if profile else [row, measure("… with densities", job, False)[0]]
    titles = ["Job", "Numba", "Host", "Ceiling (quartiles)", "Launches", "Waits", "MB up / down"]
    lowest = f"\n\nLowest ceiling of a sweep over time: {min(ceilings):.0f} ×" if ceilings else ""
    return table(titles, rows) + lowest


def in_own_process():
    command = [sys.executable, "-m", "benchmarks.host"]
    return subprocess.check_output(command, text=True, cwd=Path(__file__).parent.parent).strip()


TABLES = {"host": in_own_process}

if __name__ == "__main__":
    print(report([each for each in sys.argv[1:] if each != "--profile"], "--profile" in sys.argv))
