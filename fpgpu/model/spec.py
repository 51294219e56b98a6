"""A problem as plain data, in the form that run files and result files share."""

import os
from dataclasses import fields
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient, names_a_callable
from fpgpu.model.problem import ARGUMENTS, Problem
from fpgpu.model.regions import Region
from fpgpu.model.starts import SHAPES, Shape
from fpgpu.model.starts.shapes import plain
from fpgpu.model.tables.table import Table
from fpgpu.model.terms import Injection, Jumps, Potential
from fpgpu.model.walls import wall_to_spec

_FURTHER_KEYS = {"initial": [*SHAPES], "source": [*SHAPES, "rate"], "drift": ["potential", "kt"]}
_FURTHER_KEYS |= {key: [*SHAPES] for key in ("to", "by", "varying", "delay")}


@lru_cache(maxsize=1)  # A loop of small solves asks again and again.
def problem_to_spec(problem: Problem) -> dict[str, Any]:
    """Plain data that says all about `problem`, to be read only. A callable leaves its name."""

    def per_axis(parts: list[Any]) -> Any:
        return parts[0] if problem.dimensions == 1 else parts

    ends = [
        # JSON has no infinity.
        term.spec if term and term.names else place if term else str(place)
        for term, place in zip(problem.ends, sum(problem.intervals, ()), strict=True)
    ]
    spec = {
        "drift": _potential_to_spec(problem) or per_axis([part.spec for part in problem.drifts]),
        "sigma": problem.values.get("sigma", per_axis([part.spec for part in problem.noises])),
        "domain": per_axis([ends[at : at + 2] for at in range(0, len(ends), 2)]),
        "initial": _start_to_spec(problem.start),
        "params": dict(problem.params),
        "source": _source_to_spec(problem),
        "loss": problem.loss_term and problem.loss_term.spec,
        "boundary": per_axis(
            [[wall_to_spec(wall, plain) for wall in pair] for pair in problem.walls]
        ),
        "calculus": problem.calculus,
        "normalize": problem.normalize,
        "correlation": problem.correlation_term and problem.correlation_term.spec,
        "jumps": [
            {"rate": each.rate.spec, "to" if each.is_reset else "by": each.shape.spec()}
            for each in problem.jump_terms
        ]
        or None,
        "regions": {
            each.name: {"condition": each.condition.spec, "wall": each.wall.name}
            for each in problem.region_terms
        }
        or None,
        "varying": {name: each.shape.spec() for name, each in problem.spreads.items()} or None,
    }
    return {key: value for key, value in spec.items() if value is not None}


def _potential_to_spec(problem: Problem) -> dict[str, Any] | None:
    if problem.potential is None:
        return None
    thermal = {"kT": problem.temperature.spec} if problem.temperature else {}
    return {"potential": problem.potential.spec} | thermal


def _source_to_spec(problem: Problem) -> Any:
    if problem.injection:
        return _start_to_spec(problem.injection.shape) | {"rate": plain(problem.injection.rate)}
    return problem.source_term and problem.source_term.spec


def _start_to_spec(start: object) -> Any:
    if isinstance(start, Shape):
        return start.spec()
    if isinstance(start, np.ndarray):
        return start.tolist()
    return start.spec if isinstance(start, Coefficient) else None


def has_callable_term(spec: dict[str, Any]) -> bool:
    """Whether a term of the equation was a callable, which plain data cannot restore."""
    terms = [spec.get(key) for key in ("drift", "sigma", "source", "loss", "correlation")]
    per_axis = [term if isinstance(term, list) else [term] for term in terms]
    parts = [part for each in per_axis for part in each]
    parts += [part.get("potential") for part in parts if isinstance(part, dict)]
    parts += [each["condition"] for each in spec.get("regions", {}).values()]
    return any(map(names_a_callable, parts + [each["rate"] for each in spec.get("jumps", ())]))


def problem_from_spec(spec: object, folder: Path | None) -> Problem:
    """The problem that `spec` describes. Tables' paths start at `folder`; None allows none."""
    given = checks.section("[problem]", spec, ARGUMENTS)
    checks.require("[problem]", given, "drift", "sigma", "domain")
    for key in given.keys() & {"drift", "sigma", "source", "loss", "initial", "correlation"}:
        if isinstance(given[key], list):  # One for each axis, or the parts of a mixture
            given[key] = [term_from_spec(key, each, folder) for each in given[key]]
        else:
            given[key] = term_from_spec(key, given[key], folder)
    if isinstance(jumps := given.get("jumps"), dict | list):
        listed = jumps if isinstance(jumps, list) else [jumps]
        given["jumps"] = [_jumps_from(each, folder) for each in listed]
    if isinstance(regions := given.get("regions"), dict):
        given["regions"] = {name: _region_from(name, each) for name, each in regions.items()}
    if isinstance(laws := given.get("varying"), dict):
        given["varying"] = {name: term_from_spec("varying", a, folder) for name, a in laws.items()}
    return Problem(**given)


def _region_from(name: str, spec: Any) -> Region:
    spec = {"condition": spec} if isinstance(spec, str) else spec
    given = checks.section(f"regions.{name}", spec, ("condition", "wall"))
    checks.require(f"regions.{name}", given, "condition")
    return Region(**given)


def _jumps_from(spec: object, folder: Path | None) -> Jumps:
    given = checks.section("jumps", spec, ("rate", "to", "by"))
    checks.require("jumps", given, "rate")
    return Jumps(**{key: term_from_spec(key, each, folder) for key, each in given.items()})


def term_from_spec(what: str, spec: Any, folder: Path | None) -> Any:
    """A table or a shape for the mapping that describes one, and else `spec` itself."""
    return _from_mapping(what, spec, folder) if isinstance(spec, dict) else spec


def path_from(folder: Path, given: object) -> Path:
    """A path from a run file, which may have been written on Windows."""
    if not isinstance(given, str):
        raise ProblemError(f"{checks.brief(given)} is not a path. Put the file's name in quotes.")
    return folder / os.path.expanduser(given.replace("\\", "/"))


def _from_mapping(what: str, spec: dict[str, Any], folder: Path | None) -> Any:
    kinds = ["table", "column", "x", *_FURTHER_KEYS.get(what, ())]
    given = checks.section(what, spec, kinds)
    if "potential" in given:
        energy = given.pop("potential")
        temperature = given.pop("kt", None)
        if given:
            raise ProblemError(
                f"drift has {next(iter(given))!r} beside its potential. Put it inside: "
                'potential = { table = "fes.dat", column = 1 }.'
            )
        energy = _from_mapping("potential", energy, folder) if isinstance(energy, dict) else energy
        return Potential(energy, temperature)
    if "rate" in given:
        rate = given.pop("rate")
        return Injection(_from_mapping(what, given, folder), rate)
    if "kt" in given:
        raise ProblemError("drift has a kT and no potential. Give drift = { potential = ... }.")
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
        options = ", ".join(kind for kind in kinds if kind not in ("column", "x", "kt", "rate"))
        raise ProblemError(f"{what} is {checks.brief(spec)}. Give exactly one of: {options}.")
    ((kind, arguments),) = given.items()
    if kind == "point" and not isinstance(arguments, dict):
        arguments = {"x": arguments}
    names = [field.name for field in fields(SHAPES[kind])]
    arguments = checks.section(
        f"{what}.{kind}", arguments, [*names, "y", "z"] if kind == "point" else names
    )
    checks.require(f"{what}.{kind}", arguments, *names)
    return SHAPES[kind](**arguments)
