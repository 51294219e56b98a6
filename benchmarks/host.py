"""How much the host holds a card back: python -m benchmarks.host [--profile] [word ...]

It needs no GPU, and measures none. A job's ceiling is Numba's time on one thread, over the time
that the host needs when every kernel and every copy is instant: see tests/cuda/null_device.py.
The driver's own cost for each launch, and the bus, are not in it.
"""

import contextlib
import cProfile
import pstats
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
FLOW = fp.Problem(("-x + 2*y", "-y - 2*x"), 1, ((-5, 5), (-5, 5)), fp.Gaussian((1, 0), 0.5))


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
    noises = {"sigma": np.linspace(0.8, 1.5, max(members * 64 // MEMBERS, 2))}
    walls = WELL.replace(boundary="absorbing")
    return over_time, {
        "Plane, 64 × 243², 50 steps": partial(fp.solve, FLOW, [1], dt=0.02, sweep=noises),
        "Steady state": partial(fp.steady_state, WELL, sweep=sigmas),
        "First passage": partial(fp.first_passage, walls, sweep=sigmas),
        "Relaxation rates": partial(fp.relaxation_rates, WELL, 1, sweep=sigmas),
    }


@contextlib.contextmanager
def quick_kernels():
    """The emulator would take hours over these jobs, so Numba makes their tapes."""
    from fpgpu import backends
    from fpgpu.backends.cuda.backend import CupyBackend
    from fpgpu.backends.cuda.stencil import kernels as cuda_plane
    from fpgpu.flux.generator import Generator
    from tests.cuda import stand_in

    numba = backends.load("numba")

    def from_device(values):
        return values.data._data if hasattr(values, "_cupy") else values

    own_loop, plane = CupyBackend.integrate, numba.kernels(np.dtype(float), mock.Mock(ndim=2))

    def bare(value):
        """A stand-in's array as NumPy's, sharing its memory."""
        if isinstance(value, Generator):
            return value.map(bare)
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(bare, value))
        return getattr(value, "_data", value)

    def wrapped(value):
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(wrapped, value))
        return stand_in.ndarray(value) if isinstance(value, np.ndarray) else value

    def by_numba(name):
        return lambda self, *given: wrapped(getattr(plane, name)(*bare(given)))

    def corrections(self, splitting, x, rhs, progress):
        """The host asks for the verdicts once after each burst."""
        plane.factored_corrections(*bare((splitting, x, rhs, progress)))
        bursts = -(-bare(progress.made).max() // cuda_plane.BURST)
        stand_in.card.tape += [np.array(count == bursts) for count in range(1, bursts + 1)]

    def integrate(self, job, stages):
        if job.grid.ndim > 1:
            return own_loop(self, job, stages)

        def on_host():
            for stage in stages:
                yield type(stage)(
                    **vars(stage) | {"coefficients": stage.coefficients.map(from_device)}
                )

        found = numba.integrate(job, on_host())
        for name in ("masses", "totals", "outflow", "cycles", "failed"):
            setattr(found, name, self.place(getattr(found, name).copy()))
        return found

    names = "assemble assemble_corrected factor_lines solve_lines smooth residual restrict prolong"
    quick = {name: by_numba(name) for name in names.split()} | {"factored_corrections": corrections}
    with (
        mock.patch.object(CupyBackend, "integrate", integrate),
        mock.patch.multiple(cuda_plane.CudaPlaneKernels, **quick),
    ):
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
    return [*row, traffic]


def report(words=(), profile=False):
    warnings.simplefilter("ignore", fp.AccuracyWarning)
    over_time, others = jobs()
    rows = []
    for label, job in (over_time | others).items():
        if words and not any(word in label for word in words):
            continue
        if job.func not in (fp.solve, fp.steady_state):
            rows.append(measure(label, job, profile))
            continue
        row = measure(label, partial(job, keep="moments"), profile)
        rows += [row] if profile else [row, measure("… with densities", job, False)]
    titles = ["Job", "Numba", "Host", "Ceiling (quartiles)", "Launches", "Waits", "MB up / down"]
    return table(titles, rows)


def in_own_process():
    command = [sys.executable, "-m", "benchmarks.host"]
    return subprocess.check_output(command, text=True, cwd=Path(__file__).parent.parent).strip()


TABLES = {"host": in_own_process}

if __name__ == "__main__":
    print(report([each for each in sys.argv[1:] if each != "--profile"], "--profile" in sys.argv))
