"""The backward equation and jumps, each beside the plain forward solve on the same cells."""

import warnings
from functools import partial

import numpy as np

import fpgpu as fp
from benchmarks.timing import peak_growth, ratio, seconds, side_by_side, table

ONE = {"backend": "numba", "threads": 1}
PLAIN = fp.Problem(0.1149257, 0.2, (-np.inf, np.inf), fp.Point(0), loss=0.05)
JUMPS = {
    "A reset": fp.Jumps(2, to=0),
    "Merton's jumps": fp.Jumps(1, by=fp.Gaussian(-0.1, 0.15)),
    "Uniform jumps": fp.Jumps(1, by=fp.Uniform(-0.2, 0.1)),
}
KINDS = ("Backward", *JUMPS)
BOX = (-2, 2)
SETTINGS = {
    "The default call, on the whole line": (PLAIN.domain, {}),
    "The default call, between walls": (BOX, {}),
    "The same for 64 σ": (BOX, {"sweep": {"sigma": np.linspace(0.2, 0.5, 64)}}),
    "2,430 cells between walls": (BOX, {"cells": 2430}),
    "24,300 cells between walls": (BOX, {"cells": 24_300}),
}


def solve(kind, domain, options):
    problem = PLAIN.replace(domain=domain, jumps=JUMPS.get(kind))
    with warnings.catch_warnings(action="ignore"):
        if kind == "Backward":
            return fp.backward(problem, "max(exp(x) - 1, 0)", [1], **options, **ONE)
        return fp.solve(problem, [1], **options, **ONE)


def costs():
    rows = []
    for label, setting in SETTINGS.items():
        calls = (partial(solve, kind, *setting) for kind in ("Plain", *KINDS))
        plain, *others = side_by_side(*calls, rounds=5)
        rows.append([label, seconds(plain), *(ratio(each, plain, 2) for each in others)])
    return table(["Job", "Forward, no jumps", *KINDS], rows)


def scaling():
    rows = []
    for kind in KINDS:
        tiny, few, many = (partial(solve, kind, BOX, {"cells": n}) for n in (81, 3000, 30_000))
        short, long = side_by_side(few, many, rounds=3)
        small, large = (peak_growth(each, tiny) for each in (few, many))
        rows.append([kind, ratio(long, short, 2), f"{small:.1f} to {large:.1f} MB"])
    return table(["From 3,000 to 30,000 cells", "Time, as a ratio", "Memory"], rows)


TABLES = {"questions": costs, "questions-scaling": scaling}
