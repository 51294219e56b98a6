"""Check the arguments of a fit, and make its likelihood."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from fpgpu import backends, checks, limits
from fpgpu.errors import ProblemError
from fpgpu.expressions.intervals import deciding_names, steps_in
from fpgpu.fitting.data.observations import ExitTimes, Samples, Series
from fpgpu.fitting.data.sets import DataSets, Factor
from fpgpu.fitting.draws.checks import check_problem
from fpgpu.fitting.likelihoods.base import OBSERVATION, Bounds, Likelihood
from fpgpu.fitting.likelihoods.exit_times import ExitLikelihood, named_terms
from fpgpu.fitting.likelihoods.interpolation import distinct_rows
from fpgpu.fitting.likelihoods.joint import JointLikelihood, Part
from fpgpu.fitting.likelihoods.members import Solver
from fpgpu.fitting.likelihoods.paths.series import SeriesLikelihood
from fpgpu.fitting.likelihoods.samples import SampleLikelihood
from fpgpu.job.cautions import flat_start
from fpgpu.model.parameters import constant
from fpgpu.model.problem import Problem
from fpgpu.model.sweep import match_name

Factors = dict[str, Factor]


def names_in(problem: Problem, sets: DataSets) -> list[str]:
    """What may be varied, if the problem can be fitted at all."""
    check_problem(problem, "Fitting")
    named = [name for a in sets.sets if isinstance(a, ExitTimes) for name in named_terms(a)]
    new = {name: 0.0 for name in named if name not in problem.values}
    problem.replace(params=new | dict(problem.params))  # That checks those names.
    return [*problem.settable, *new]


def checked_bounds(free: object, known: Collection[str]) -> Bounds:
    """The bounds by the names that the problem has."""
    if not isinstance(free, Mapping) or not 1 <= len(free) <= limits.FREE_PARAMETERS:
        raise ProblemError(
            f"free is {checks.brief(free)}. Give bounds for one parameter or more, up to the limit "
            f"of {limits.FREE_PARAMETERS}, as in {{'k': (0, 10)}}."
        )
    bounds = {}
    for given, pair in free.items():
        if (name := match_name(given, known, "free parameter")) in bounds:
            raise ProblemError(f"free names {name!r} twice. Keep one.")
        if not checks.is_sequence(pair) or len(pair) != 2:
            raise ProblemError(f"The bounds of {name} are {checks.brief(pair)}. Give (lo, hi).")
        lo, hi = (constant(f"A bound of {name}", each) for each in pair)
        if lo >= hi or (name == "sigma" and lo < 0):
            raise ProblemError(
                f"The bounds of {name} are ({lo:g}, {hi:g}). Give lo below hi, and for sigma 0 or "
                "more."
            )
        bounds[name] = lo, hi
    return bounds


def checked_factors(by: Any, sets: DataSets, free: Collection[str]) -> Factors:
    """By the names of the free parameters."""
    factors = {match_name(a, free, "free parameter in by"): b for a, b in sets.factors(by).items()}
    count = len(free) + sum(len(each.levels) - 1 for each in factors.values())
    if count > limits.FREE_VALUES:
        raise ProblemError(
            f"With by there are {count:,} free values, over the limit of {limits.FREE_VALUES}. Fit "
            "groups apart, or give a parameter that changes smoothly as a formula of a condition."
        )
    return factors


def level_name(name: str, level: str) -> str:
    """As a fit's `params` spell it."""
    return f"{name}[{level}]"


def solver_for(
    problem: Problem, backend: str, threads: int | None, tick: Callable[[float], None]
) -> Solver:
    """It takes the CPU unless a backend is named."""
    name = backends.check_name(backend)
    count = None if threads is None else checks.whole("threads", threads, 1, limits.WORKERS)
    chosen = backends.on_cpu() if name == "auto" else backends.load(name)
    return Solver(chosen, count, tick).suited(problem)


def likelihood_of(
    problem: Problem, sets: DataSets, varied: Collection[str], factors: Factors, solver: Solver
) -> tuple[Likelihood, list[str]]:
    """The likelihood, and the names of the values that it takes."""
    wholes: dict[str, Likelihood] = {}
    for index, data in enumerate(sets.sets):
        if not isinstance(data, Series):
            kind = ExitLikelihood if isinstance(data, ExitTimes) else SampleLikelihood
            wholes[f"data set {index}"] = kind(problem, sets, index, varied, solver)
        elif "paths" not in wholes:
            wholes["paths"] = SeriesLikelihood(problem, sets, varied, solver)
    if len(wholes) == 1 and not factors:
        return next(iter(wholes.values())), list(varied)
    parts = [
        part
        for title, whole in wholes.items()
        for part in _by_level(whole, [title] * (len(wholes) > 1), varied, factors)
    ]
    if not parts:
        raise ProblemError("No row has all its labels in by. Check those.")
    used = {each for part in parts for each in part.names.values()}
    names = [
        each
        for name in varied
        for each in (
            [level_name(name, a) for a in factors[name].levels] if name in factors else [name]
        )
    ]
    return JointLikelihood(parts), [each for each in names if each in used]


def _by_level(
    whole: Likelihood, titles: list[str], varied: Collection[str], factors: Factors
) -> list[Part]:
    """The terms with each combination of labels."""
    codes = {name: each.codes[whole.columns[OBSERVATION]] for name, each in factors.items()}
    first, combination = distinct_rows(codes, len(whole))
    parts = []
    for at, row in enumerate(first):
        if all(each[row] >= 0 for each in codes.values()):
            levels = {name: factors[name].levels[each[row]] for name, each in codes.items()}
            names = {a: level_name(a, levels[a]) if a in levels else a for a in varied}
            title = ", ".join(dict.fromkeys([*titles, *levels.values()]))
            parts.append(Part(whole.only(np.flatnonzero(combination == at)), names, title))
    return parts


def cautions(problem: Problem, likelihood: Likelihood) -> list[str]:
    """Warnings of input that is probably not what was meant."""
    sets = likelihood.sets
    reads_start = any(
        isinstance(each, ExitTimes) or (isinstance(each, Samples) and each.t is not None)
        for each in sets.sets
    )
    return [*sets.cautions, *likelihood.cautions, *(flat_start(problem) if reads_start else [])]


def refuse_free_jumps(problem: Problem, free: Collection[str]) -> None:
    """On fixed steps the likelihood would be level in the time of a jump, and then jump too."""
    for term in problem.forcing_terms:
        for name in deciding_names(steps_in(term.watched(("t",)))) & set(free):
            raise ProblemError(
                f"{term.what} jumps at a time that depends on the free parameter {name}, which "
                f"cannot be fitted. Use a ramp, as in (1 + tanh((t - {name})/0.02))/2."
            )
