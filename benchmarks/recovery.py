"""Fits to simulated data: how often the intervals hold the truth, and time against rows."""

from functools import partial

import numpy as np

import fpgpu as fp
from benchmarks.timing import ratio, seconds, side_by_side, table
from tests.simulations import KINDS

DATA_SETS, ROWS = 100, 1000
SIZES = {"exit times": 2_611}
USUAL_SIZE = 14_802


def coverage():
    rows = []
    for kind, (problem, draw, truth, free, _) in KINDS.items():
        fits = [fp.fit(problem, draw(seed, ROWS), free, seed=seed) for seed in range(DATA_SETS)]
        hits = {
            name: np.mean(
                [abs(each.params[name] - value) < 1.96 * each.stderr[name] for each in fits]
            )
            for name, value in truth.items()
        }
        shares = ", ".join(f"{name} {share:.0%}" for name, share in hits.items())
        rows.append([kind.capitalize(), shares, sum(bool(each.warnings) for each in fits)])
    return table(["Data", "95% intervals that hold the truth", "Fits that warned"], rows)


def varying():
    """The draws are fpgpu's own, which the tests hold against closed forms."""
    truth = {"m": 1, "s": 1, "B": 1, "t0": 0.4, "w": 0.1}
    free = {"m": (-3, 3), "s": (0, 3), "B": (0.3, 3), "t0": (0, 0.8), "w": (0, 0.3)}
    problem = fp.Problem(
        "v",
        1,
        ("-B", "B"),
        fp.Point(0),
        boundary="absorbing",
        params=truth,
        varying={"v": fp.Gaussian("m", "s")},
    )
    job = partial(fp.fit, problem, threads=1, progress=False)
    data = fp.ExitTimes.draw(problem, 4000, delay=fp.Uniform("t0 - w", "t0 + w"), seed=0)
    (time,) = side_by_side(partial(job, data, free), rounds=3)
    del free["w"]
    draws = (fp.ExitTimes.draw(problem, 2000, delay="t0", seed=seed) for seed in range(200))
    fits = [job(each, free) for each in draws]
    intervals = {
        "standard errors": lambda fit, name: (
            fit.params[name] + 1.96 * fit.stderr[name] * np.array([-1, 1])
        ),
        "profiles": lambda fit, name: fit.interval(name),
    }
    rows = [["Time for 4,000 trials, whose delay varies too", seconds(time)]]
    for kind, interval in intervals.items():
        ends = {
            name: np.array([interval(each, name) for each in fits]) - truth[name] for name in free
        }
        shares = (f"{name} {np.mean(each.prod(axis=1) < 0):.1%}" for name, each in ends.items())
        rows.append([f"95% intervals from {kind} that hold the truth", ", ".join(shares)])
    rows.append(["Fits that warned", sum(bool(each.warnings) for each in fits)])
    return table(["A drift that varies", "Measured"], rows)


def scaling():
    rows = []
    for kind, (problem, draw, _, free, _) in KINDS.items():
        size, job = SIZES.get(kind, USUAL_SIZE), partial(fp.fit, threads=1, progress=False)
        jobs = (partial(job, problem, draw(0, each), free) for each in (size, 10 * size))
        few, many = side_by_side(*jobs, rounds=3)
        rows.append([kind.capitalize(), f"{size:,}", seconds(few), ratio(many, few)])
    return table(["Data", "Rows", "Time", "Slowdown with ten times the rows"], rows)


TABLES = {"fit-coverage": coverage, "fit-varying": varying, "fit-scaling": scaling}
