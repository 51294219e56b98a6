"""Run files: a problem, its options and its sweep in TOML."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from fpgpu import checks, limits
from fpgpu.arrays import Array
from fpgpu.batch.document import Layout, arranged, parse, spelt_as
from fpgpu.errors import ProblemError
from fpgpu.grid.edges import DEFAULT_CELLS, graded_edges
from fpgpu.model.options import RedBlack
from fpgpu.model.parameters import constant
from fpgpu.model.problem import ARGUMENTS, Problem
from fpgpu.model.spec import path_from, problem_from_spec, term_from_spec
from fpgpu.model.sweep import Members, SweepLike
from fpgpu.readers.textfile import read_text
from fpgpu.storage.files import as_path
from fpgpu.tasks import TASKS, task_named

_SOLVE_KEYS = ("task", *dict.fromkeys(name for task in TASKS.values() for name in task.options))
_LAYOUT = Layout(
    {"problem": ARGUMENTS, "solve": _SOLVE_KEYS, "output": ("keep", "memory")}, "sweep"
)


@dataclass(frozen=True)
class RunFile:
    """The arguments of `run_batch` that a run file gives."""

    problem: Problem
    task: str
    sweep: SweepLike
    options: dict[str, Any]
    path: Path | None  # None for a bundled example


def examples() -> dict[str, str]:
    """The text of each bundled example, by name."""
    files = sorted(
        resources.files("fpgpu").joinpath("examples").iterdir(), key=lambda each: each.name
    )
    return {
        each.name.removesuffix(".toml"): each.read_text("utf-8")
        for each in files
        if each.name.endswith(".toml")
    }


def read_run_file(source: str | Path, overrides: Sequence[str] = ()) -> RunFile:
    """Read a file, or the bundled example of that name, with `key=value` overrides."""
    path = as_path(source)
    bundled = examples()
    if is_file := bool(path.is_file() or path.suffix or len(path.parts) > 1):
        text = read_text(path, limits.RUN_FILE_BYTES)
    else:
        text = bundled[checks.choice("run file or example", str(source), bundled)]
    raw = parse(text, str(source))
    if spelt_as("data", raw) in raw:
        raise ProblemError(f"{source} has [data], so it describes a fit. Use: fpgpu fit {source}")
    document, fixed = arranged(raw, _LAYOUT, overrides)

    problem = problem_from_spec(document["problem"], path.parent)
    given = document["solve"]
    task = task_named(given.get("task", "solve"))
    # One file can serve several tasks, so the options of the others are passed over.
    options = {name: value for name, value in given.items() if name in task.options}
    for name in ("accuracy", "dt", "max_dt", "tol", "cells", "count"):
        if isinstance(options.get(name), str):  # Such as "1/243"
            options[name] = constant(name, options[name])
    for name in options.keys() & {"payoff", "running"}:
        options[name] = term_from_spec(name, options[name], path.parent)
    if "times" in options:
        options["times"] = _values("times", options["times"], limits.OUTPUT_TIMES)
    if isinstance(options.get("cycle"), dict):
        names = [field.name for field in fields(RedBlack)]
        options["cycle"] = RedBlack(**checks.section("cycle", options["cycle"], names))
    if "edges" in options:
        options["edges"] = _edges(problem, options["edges"], options.get("cells", DEFAULT_CELLS))
    sweep = _sweep(document["sweep"], path.parent)
    sweep = sweep.without(fixed) if isinstance(sweep, Members) else sweep
    return RunFile(
        problem, task.name, sweep, options | document["output"], path if is_file else None
    )


def _count(what: str, given: object, most: int) -> int:
    """How many values a range or a list stands for, without making them."""
    if not isinstance(given, dict):
        return len(given) if isinstance(given, list) else 1
    spec = checks.section(what, given, ("from", "to", "count", "scale"))
    checks.require(what, spec, "from", "to", "count")
    return checks.whole(f"The count of {what}", spec["count"], 1, most)


def _values(what: str, given: Any, most: int) -> Array:
    """A list, one value, or a range {from, to, count, scale}."""
    count = _count(what, given, most)
    if not isinstance(given, dict):
        listed = given if isinstance(given, list) else [given]
        return checks.vector(what, [constant(f"A value in {what}", each) for each in listed], most)
    spec = {key.strip().lower(): value for key, value in given.items()}
    first, last = (constant(f"'{end}' in {what}", spec[end]) for end in ("from", "to"))
    with np.errstate(all="ignore"):
        if checks.choice("scale", spec.get("scale", "linear"), ("linear", "log")) == "linear":
            return np.linspace(first, last, count)
        if min(first, last) <= 0:
            raise ProblemError(f"The logarithmic range of {what} reaches 0. Give positive ends.")
        return np.geomspace(first, last, count)


def _sweep(section: dict[str, Any], folder: Path) -> SweepLike:
    table = section.get(spelt_as("table", section))
    if isinstance(table, str):
        if len(section) > 1:
            raise ProblemError(
                "[sweep] has a table and other keys. Make those columns of the table."
            )
        return Members.from_csv(path_from(folder, table))
    members = 1
    for name, given in section.items():
        members *= _count(f"the sweep over {name}", given, limits.MEMBERS)
        if members > limits.MEMBERS:
            raise ProblemError(
                f"The sweep has more members than the limit of {limits.MEMBERS:,}. Use fewer."
            )
    return {
        name: _values(f"the sweep over {name}", given, limits.MEMBERS)
        for name, given in section.items()
    }


def _edges(problem: Problem, given: Any, cells: Any) -> Any:
    """Lists pass through, and {toward, power} stands for graded edges."""

    def on_axis(index: int, spec: Any) -> Any:
        if not isinstance(spec, dict):
            return spec
        count = (
            cells[index] if isinstance(cells, list) and len(cells) == problem.dimensions else cells
        )
        return graded_edges(
            problem.intervals[index], count, **checks.section("edges", spec, ("toward", "power"))
        )

    if problem.dimensions > 1 and isinstance(given, list) and len(given) == problem.dimensions:
        return [on_axis(index, spec) for index, spec in enumerate(given)]
    return on_axis(0, given)
