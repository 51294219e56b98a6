"""What further walls and a mean field cost, beside a forced drift: python -m benchmarks.models"""

import warnings
from functools import partial

import numpy as np

import fpgpu as fp
from benchmarks.timing import ratio, seconds, side_by_side, table

FORCED = fp.Problem("x - x^3 + 0.3*sin(w*t)", 0.5, (-3, 3), fp.Gaussian(0, 0.2), params={"w": 1})
WELL = FORCED.replace(drift="x - x^3", domain=(-1.5, 1.5))
MODELS = {
    "Collapsing bounds": WELL.replace(
        drift="1 - x", domain=("-1.5*exp(-w*t/4)", "1.5*exp(-w*t/4)"), boundary="absorbing"
    ),
    "A wall that oscillates": WELL.replace(domain=(-2, "1.5 + 0.2*sin(w*t)")),
    "A reactive wall that varies": WELL.replace(boundary=fp.Reactive("1 + sin(w*t)")),
    "A held wall that varies": WELL.replace(boundary=fp.Held("1 + sin(w*t)")),
    "Reinjection, with the forced drift": FORCED.replace(
        domain=(-3, 1), boundary=("reflecting", fp.Reinjecting(0))
    ),
    "A mean field": FORCED.replace(drift="x - x^3 - w*(x - mean(x))/3"),
    "A drift that holds u": FORCED.replace(drift="-w*x*(1 + u)/3"),
}


def job(problem):
    options = {"backend": "numba", "threads": 1, "sweep": {"w": np.linspace(1, 3, 512)}}
    return partial(fp.solve, problem, [1], dt=1 / 243, keep="density", **options)


def costs():
    with warnings.catch_warnings(action="ignore", category=fp.AccuracyWarning):
        forced, *others = side_by_side(*map(job, (FORCED, *MODELS.values())), rounds=5)
    rows = [
        [name, seconds(time), ratio(time, forced)]
        for name, time in zip(MODELS, others, strict=True)
    ]
    return table(["512 × 243 × 243 with", "Time", "Slowdown from the forced drift"], rows)


TABLES = {"models": costs}

if __name__ == "__main__":
    print(costs())
