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


def scaling():
    rows = []
    for kind, (problem, draw, _, free, _) in KINDS.items():
        size, job = SIZES.get(kind, USUAL_SIZE), partial(fp.fit, threads=1, progress=False)
        jobs = (partial(job, problem, draw(0, each), free) for each in (size, 10 * size))
        few, many = side_by_side(*jobs, rounds=3)
        rows.append([kind.capitalize(), f"{size:,}", seconds(few), ratio(many, few)])
    return table(["Data", "Rows", "Time", "Slowdown with ten times the rows"], rows)


TABLES = {"fit-coverage": coverage, "fit-scaling": scaling}
