"""Independent draws, from the quantiles of a solved density."""

import dataclasses
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.draws.checks import ACCURACY, check_problem
from fpgpu.fitting.likelihoods.interpolation import distinct_rows
from fpgpu.fitting.likelihoods.members import Points
from fpgpu.fitting.likelihoods.support import only_survives
from fpgpu.model.problem import Problem
from fpgpu.run.api import solve, steady_state

_BAND = 16  # Free: times within this factor share their cells.
_TIMES_AT_ONCE = 10_000  # Free
_SLACK = 5  # Free: of the accuracy, for interpolating between the cells


def with_values(problem: Problem, values: dict[str, float]) -> Problem:
    """Those of the `values` that it has take the place of its own, also where they varied."""
    values = {name: each for name, each in values.items() if name in problem.values}
    laws = {name: each.shape for name, each in problem.spreads.items() if name not in values}
    changes: dict[str, Any] = {"sigma": abs(values.pop("sigma"))} if "sigma" in values else {}
    changes |= {"params": {**problem.params, **values}, "varying": laws or None}
    return Problem(**problem.arguments | changes)


def samples(
    problem: Problem, count: int, t: Array | None, values: Points, random: np.random.Generator
) -> Array:
    """At the times `t`, or at rest. The `values` of parameters have one for each draw."""
    check_problem(problem, "Drawing")
    levels = random.random(count)
    times = np.ones(count) if t is None else t
    rank = np.unique(times, return_inverse=True)[1]
    bands = {"band": np.log(times.max() / times) // np.log(_BAND), "part": rank // _TIMES_AT_ONCE}
    first, group = distinct_rows({f"the {a}": b for a, b in bands.items()} | values, count)
    x = np.empty(count)
    for at, row in enumerate(first):
        rows = np.flatnonzero(group == at)
        own = with_values(problem, {name: float(each[row]) for name, each in values.items()})
        outputs, output, counts = np.unique(times[rows], return_inverse=True, return_counts=True)
        if t is None:
            found = steady_state(
                own, surviving=only_survives(own), accuracy=ACCURACY, keep="density"
            )
        else:
            found = solve(own, outputs, accuracy=ACCURACY, keep="density")
        rows = rows[np.argsort(output, kind="stable")]
        for each in np.unique(counts):  # The outputs with so many draws make one table of levels.
            laws = dataclasses.replace(found._laws(counts == each), goal=_SLACK * ACCURACY)
            chosen = rows[np.repeat(counts == each, counts)]
            x[chosen] = laws.quantile(levels[chosen].reshape(-1, each), "draw").ravel()
    return x
