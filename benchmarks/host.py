"""How much the host holds a card back: python -m benchmarks.host [--profile] [word ...]

It needs no GPU, and measures none. A job runs once on the test device, which tapes all that comes
back. It then runs again with kernels and copies that take no time. Its ceiling is Numba's time on
one thread over the time of that replay. The driver's cost for each launch is not in it.
"""

import cProfile
import pstats
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import fpgpu as fp
from benchmarks.timing import Timing, ratio, seconds, table
from fpgpu import backends

ROUNDS = 5
WELL = fp.Problem("x - x^3", 0.4, (-3, 3), fp.Gaussian(0, 0.2), params={"a": 1})
FLOW = fp.Problem(("-x + 2*y", "-y - 2*x"), 1, ((-5, 5), (-5, 5)), fp.Gaussian((1, 0), 0.5))
DECISIONS = fp.Problem("a", 1, (-1, 1), fp.Point(0), boundary="absorbing", params={"a": 1})


def solve(members, swept="sigma", changes=None, **options):
    problem = WELL.replace(**changes or {})
    options = {"times": [1], "keep": "moments", **options}
    return of(fp.solve, problem, members, swept, **options)


def of(function, problem, members, swept="sigma", **options):
    return members, partial(
        function, problem, sweep={swept: np.linspace(0.3, 1, members)}, **options
    )


def jobs():
    """Each with its members. The test device is slow, so the costly ones have fewer."""
    exits = fp.ExitTimes(np.linspace(0.2, 2, 2000), np.arange(2000) % 2)
    flow = {"times": [1], "keep": "moments", "sweep": {"sigma": np.linspace(0.8, 1.5, 2)}}
    return {
        "The default solve": solve(100_000),
        "… fewer": solve(4096),
        "… few": solve(32),
        "… with densities": solve(4096, keep="all"),
        "… at 11 times": solve(4096, times=np.linspace(0, 1, 11)),
        "… with `accuracy=1e-7`": solve(1024, accuracy=1e-7),
        "… with `dt=1/243`": solve(4096, dt=1 / 243),
        "Forced": solve(2048, changes={"drift": "x - x^3 + 0.3*sin(2*t)"}),
        "Held walls": solve(4096, changes={"boundary": fp.Held(0.1)}),
        "Mean field": solve(512, changes={"drift": "x - x^3 + (mean(x) - x)/2"}),
        "Mean field with `dt=0.01`": solve(512, changes={"drift": "mean(x) - x^3"}, dt=0.01),
        "Swept walls": solve(256, "a", {"domain": (-3, "2 + a")}),
        "A callable in x and t": solve(256, "a", {"drift": lambda x, t, a: a * np.sin(t) - x}),
        "Steady state": of(fp.steady_state, WELL, 16_384, keep="moments"),
        "… on an infinite line": of(fp.steady_state, WELL.replace(domain=(-np.inf, np.inf)), 4096),
        "… with a swept jump": of(fp.steady_state, WELL.replace(drift="-sign(x - a)"), 512, "a"),
        "First passage": of(fp.first_passage, DECISIONS, 4096),
        "Three rates": of(fp.relaxation_rates, WELL, 4096, count=3),
        "Likelihood of 2,000 exit times": of(fp.log_likelihood, DECISIONS, 32, "a", data=exits),
        "Plane, 243², over time": (2, partial(fp.solve, FLOW, **flow)),
        "Plane, 243², at rest": (1, partial(fp.steady_state, FLOW)),
    }


def measure(card, job, profile):
    replay = card.taped(partial(job, backend="cupy"))
    job(backend="numba", threads=1)
    host, cpu = np.zeros((2, ROUNDS))
    for turn in range(ROUNDS):
        host[turn] = replay()
        began = time.perf_counter()
        job(backend="numba", threads=1)
        cpu[turn] = time.perf_counter() - began
    if profile:
        (profiler := cProfile.Profile()).runcall(replay)
        pstats.Stats(profiler).sort_stats("tottime").print_stats(30)
    host, cpu = Timing(host), Timing(cpu)
    return [seconds(cpu), seconds(host), ratio(cpu, host), f"{card.launches:,}", card.waits]


def report(words=(), profile=False):
    from tests import ptx_device

    warnings.simplefilter("ignore", fp.AccuracyWarning)
    card = ptx_device.connect()
    card.reset(memory=24 * 2**30, checks=False)
    backends.load("cupy")  # Its test solve belongs on no tape.
    rows = [
        [label, f"{members:,}", *measure(card, job, profile)]
        for label, (members, job) in jobs().items()
        if not words or any(word in label for word in words)
    ]
    titles = ["Job", "Members", "Numba", "Host", "Ceiling (quartiles)", "Launches", "Waits"]
    return table(titles, rows)


def in_own_process():
    command = [sys.executable, "-m", "benchmarks.host"]
    return subprocess.check_output(command, text=True, cwd=Path(__file__).parent.parent).strip()


TABLES = {"host": in_own_process}

if __name__ == "__main__":
    print(report([each for each in sys.argv[1:] if each != "--profile"], "--profile" in sys.argv))
