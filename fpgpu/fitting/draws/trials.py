"""Trials: exit times with their delays, their lapses and their window."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.fitting.data.delays import Formula, check_names
from fpgpu.fitting.draws.checks import check_exits, check_problem
from fpgpu.fitting.draws.exit_times import exits
from fpgpu.fitting.likelihoods.members import Points
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import match_name
from fpgpu.tasks.passage import without_returns


def trials(
    problem: Problem,
    count: int,
    given: Points,
    delay: Formula,
    lapse: Formula,
    window: float | None,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """The times and the walls. What is `given` has a value for each trial."""
    check_problem(problem, "Drawing")
    problem = without_returns(problem)
    check_exits(problem, "A draw of exit times")
    named = [*delay.names, *lapse.names]
    given = {match_name(a, [*problem.settable, *named], "condition"): b for a, b in given.items()}
    check_names(named, problem, given)
    scope = {**problem.fixed_scope, **given}
    least, most, share = (each[0] for each in (*delay.ends(scope), lapse.ends(scope)[0]))
    if not ((least >= 0) & (most >= least) & (share >= 0) & (share <= 1)).all():
        raise ProblemError("The delay or the lapse is out of range. Make it a time, or a share.")
    values = {name: each for name, each in given.items() if name in problem.values}
    values |= {name: each.drawn(scope, random, count) for name, each in problem.spreads.items()}
    horizon = window - float(least.min()) if window else np.inf
    times, wall = exits(problem, values, horizon, random.random((2, count)))
    times += least + (most - least) * random.random(count)
    if window is None:
        if np.isinf(times).any():
            raise ProblemError(
                "Some paths never reach a wall. Give window, the time at which trials are stopped."
            )
        return times, wall
    lapsed = random.random(count) < share
    times = np.where(lapsed, random.uniform(0, window, count), times)
    wall = np.where(lapsed, random.integers(0, 2, count), wall)
    return np.where(times > window, np.inf, times), np.where(times > window, 0, wall)
