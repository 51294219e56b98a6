"""A problem as plain data, in the form that run files and result files share."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient, names_a_callable
from fpgpu.model.problem import ARGUMENTS, Problem
from fpgpu.model.starts import SHAPES, Shape
from fpgpu.model.table import Table
from fpgpu.model.walls import wall_to_spec


def problem_to_spec(problem: Problem) -> dict[str, Any]:
    """Plain data that says all about `problem`. A callable leaves only its name."""

    def per_axis(parts: list[Any]) -> Any:
        return parts[0] if problem.dimensions == 1 else parts

    spec = {
        "drift": per_axis([part.spec for part in problem.drifts]),
        "sigma": problem.values.get("sigma", per_axis([part.spec for part in problem.noises])),
        "domain": per_axis([_ends_to_spec(ends) for ends in problem.intervals]),
        "initial": _start_to_spec(problem.start),
        "params": dict(problem.params),
        "source": problem.source_term and problem.source_term.spec,
        "loss": problem.loss_term and problem.loss_term.spec,
        "boundary": per_axis(
            [[wall_to_spec(wall, _plain) for wall in pair] for pair in problem.walls]
        ),
        "calculus": problem.calculus,
        "normalize": problem.normalize,
    }
    return {key: value for key, value in spec.items() if value is not None}


def _ends_to_spec(ends: tuple[float, float]) -> list[float | str]:
    return [end if np.isfinite(end) else str(end) for end in ends]  # JSON has no infinity.


def _plain(value: Any) -> Any:
    if checks.is_sequence(value):
        return [_plain(part) for part in value]
    return value if isinstance(value, str) else float(value)


def _start_to_spec(start: object) -> Any:
    if isinstance(start, Shape):
        arguments = {name: _plain(value) for name, value in start.arguments().items()}
        return {type(start).__name__.lower(): arguments}
    if isinstance(start, np.ndarray):
        return start.tolist()
    return start.spec if isinstance(start, Coefficient) else None


def has_callable_term(spec: dict[str, Any]) -> bool:
    """Whether a term of the equation was a callable, which plain data cannot restore."""
    terms = [spec.get(key) for key in ("drift", "sigma", "source", "loss")]
    per_axis = [term if isinstance(term, list) else [term] for term in terms]
    return any(names_a_callable(part) for parts in per_axis for part in parts)


def problem_from_spec(spec: object, folder: Path | None) -> Problem:
    """The problem that `spec` describes. Tables' paths start at `folder`; None allows none."""
    given = checks.section("[problem]", spec, ARGUMENTS)
    checks.require("[problem]", given, "drift", "sigma", "domain")
    for key in ("drift", "sigma", "source", "loss", "initial"):
        if isinstance(given.get(key), dict):
            given[key] = _from_mapping(key, given[key], folder)
    return Problem(**given)


def path_from(folder: Path, given: object) -> Path:
    """A path from a run file, which may have been written on Windows."""
    if not isinstance(given, str):
        raise ProblemError(f"{checks.brief(given)} is not a path. Put the file's name in quotes.")
    return folder / os.path.expanduser(given.replace("\\", "/"))


def _from_mapping(what: str, spec: dict[str, Any], folder: Path | None) -> Shape | Table:
    kinds = ["table", "column", "x", *(SHAPES if what == "initial" else [])]
    given = checks.section(what, spec, kinds)
    if "table" in given and not set(given) & set(SHAPES):
        table = given.pop("table")
        if isinstance(table, dict):
            given |= checks.section(f"{what}.table", table, ("file", "column", "x", "values"))
        else:
            given["file"] = table
        if "file" in given and folder is not None:
            path = path_from(folder, given["file"])
            return Table.from_csv(path, given.get("column"), x=given.get("x"))
        checks.require(f"{what}.table", given, "x", "values")
        return Table(given["x"], given["values"])
    if len(given) != 1 or not set(given) & set(SHAPES):
        options = ", ".join(kind for kind in kinds if kind not in ("column", "x"))
        raise ProblemError(f"{what} is {checks.brief(spec)}. Give exactly one of: {options}.")
    ((kind, arguments),) = given.items()
    if kind == "point" and not isinstance(arguments, dict):
        arguments = {"x": arguments}
    names = [field.name for field in fields(SHAPES[kind])]
    arguments = checks.section(
        f"initial.{kind}", arguments, [*names, "y"] if kind == "point" else names
    )
    checks.require(f"initial.{kind}", arguments, *names)
    return SHAPES[kind](**arguments)
