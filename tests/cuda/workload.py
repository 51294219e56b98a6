"""Solves that between them launch every kernel: python -m tests.cuda.workload SANITIZER [FAULT]

A sanitizer's runtime has to be loaded before Python starts, so tests run this as a program.
"""

import sys
import warnings
from unittest import mock

import numpy as np
import pytest

import fpgpu as fp
from fpgpu.backends.cuda.backend import CupyBackend
from fpgpu.cli.trials import trials
from tests.cuda import stand_in

# Mistakes to plant in the kernel source, as (text, replacement)
FAULTS = {
    "deleted-barrier": ("[threadIdx.x] = value;\n      __syncthreads();", "[threadIdx.x] = value;"),
    "off-by-one": ("present ? source[cell] : 0", "present ? source[cell + 1] : 0"),
}

OPEN = {"source": "exp(-x^2 - t)", "loss": 0.3, "boundary": "absorbing"}
# Cells, cycle and the rest of the problem. One warp and several, in global memory, and
# past LONGEST_FUSED.
LONGEST_FUSED = 2400
LINES = [
    (300, "exact", OPEN),
    (5, "exact", {"boundary": "periodic"}),
    (2400, "exact", OPEN),
    (2500, "exact", OPEN),
    (3075, "red-black", {}),
    (27, "red-black", {"boundary": "periodic"}),
    (390, "red-black", OPEN),
]
OTHERS = (
    "30 cells",
    "600 cells",
    "rates",
    "steady state",
    "plane at rest",
    "a held wall",
    "smoothing by lines",
)


def planting(fault):
    """An `edit` for the stand-in."""
    return lambda source: source.replace(*FAULTS[fault])


def largest_gap(lines=LINES, plane=True):
    """How far the CUDA backend is from NumPy."""
    jobs = [
        (fp.Problem("-x + sin(t)", 1, (-3, 3), fp.Point(1), **rest), cells, cycle)
        for cells, cycle, rest in lines
    ]
    if plane:
        flow = fp.Problem(("y - x", "-x - y"), 1, ((-3, 3), (-3, 3)), fp.Gaussian((0, 1), 0.7))
        jobs.append((flow, (11, 23), "red-black"))
        jobs.append((flow.replace(boundary="periodic", correlation=0.5), (9, 7), "auto"))
    gaps = []
    for problem, cells, cycle in jobs:
        options = {
            "dt": 0.002 if cells != 3075 else 2e-5,
            "cells": cells,
            "cycle": cycle,
            "sweep": {"sigma": [0.6, 1]},
        }
        options["estimate_error"] = False
        longest = np.inf if cycle == "red-black" else LONGEST_FUSED
        with warnings.catch_warnings(), mock.patch.object(CupyBackend, "longest_line", longest):
            warnings.simplefilter("ignore", fp.AccuracyWarning)
            found, expected = (
                fp.solve(problem, options["dt"] * np.array([1, 3]), backend=name, **options)
                for name in ("cupy", "numpy")
            )
        gaps += [np.abs(found.density - expected.density).max()]
        gaps += [np.abs(found.absorbed - expected.absorbed).max()]
    for trial in trials("cupy") if plane else ():
        if trial.dtype == "float64" and (trial.part == "expressions" or trial.detail in OTHERS):
            gaps += [np.abs(trial.run("cupy") - trial.run("numpy")).max()]
    return np.max(gaps)


if __name__ == "__main__":
    sanitizer, *faults = sys.argv[1:]
    edit = planting(*faults) if faults else str
    card = stand_in.install(pytest.MonkeyPatch(), order=5, sanitizer=sanitizer, edit=edit)
    print(largest_gap(LINES[:1], plane=False) if faults else largest_gap(), *card.events)
