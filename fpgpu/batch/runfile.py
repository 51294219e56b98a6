"""Run files: a problem, its options and its sweep in TOML."""

import contextlib
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from fpgpu import checks, limits
from fpgpu.arrays import Array
from fpgpu.discretization.edges import DEFAULT_CELLS, graded_edges
from fpgpu.errors import ProblemError
from fpgpu.expressions.parser import spelling
from fpgpu.model.options import RedBlack
from fpgpu.model.problem import ARGUMENTS, Problem, constant
from fpgpu.model.spec import path_from, problem_from_spec
from fpgpu.model.sweep import Members, SweepLike
from fpgpu.readers.textfile import read_text
from fpgpu.storage.files import as_path
from fpgpu.tasks import TASKS, task_named

_SOLVE_KEYS = ("task", *dict.fromkeys(name for task in TASKS.values() for name in task.options))
_KEYS = {"problem": ARGUMENTS, "solve": _SOLVE_KEYS, "output": ("keep", "memory")}
_TYPOGRAPHY = str.maketrans({"−": "-", "“": '"', "”": '"', "\xa0": " "})
_DEEPEST_LIST = 3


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
    path, bundled = as_path(source), examples()
    if is_file := bool(path.is_file() or path.suffix or len(path.parts) > 1):
        text = read_text(path, limits.RUN_FILE_BYTES)
    else:
        text = bundled[checks.choice("run file or example", str(source), bundled)]
    document = _sections(_parse(text, str(source)))
    fixed = [name for override in overrides for name in _override(document, override)]

    problem = problem_from_spec(document["problem"], path.parent)
    given = document["solve"]
    task = task_named(given.get("task", "solve"))
    # One file can serve several tasks, so the options of the others are passed over.
    options = {name: value for name, value in given.items() if name in task.options}
    for name in ("accuracy", "dt", "max_dt", "tol", "cells", "count"):
        if isinstance(options.get(name), str):  # Such as "1/243"
            options[name] = constant(name, options[name])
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


def _parse(text: str, name: str) -> dict[str, Any]:
    lines = text.translate(_TYPOGRAPHY).split("\n")
    for at, line in enumerate(lines):
        if not line.lstrip().startswith("#"):
            if "=" in line or "[" in line:
                break
            lines[at] = ""  # A title. Blanking it keeps the line numbers right.
    for at, line in enumerate(lines, 1):
        # The TOML parser takes quadratic time over the parts of one dotted key.
        if re.match(r"""[\s\[]*(?:[\w"' -]+\.){50}""", line):
            raise ProblemError(f"{name}, line {at}: a key nests too deeply. Flatten it.")
    try:
        return tomllib.loads(_with_quoted_keys(_with_plain_paths("\n".join(lines))))
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        shown = f" in {checks.brief(lines[int(place[1]) - 1].strip())}" if place else ""
        cause = "It nests too deeply" if isinstance(error, RecursionError) else error
        raise ProblemError(
            f"{name} is not valid TOML: {cause}{shown}. Put expressions and words in quotes, "
            "write decimals as 0.5, and use / in paths."
        ) from None


def _with_plain_paths(text: str) -> str:
    """In a path, a backslash is Windows' slash. To TOML, "data\\force" would hold a form feed."""

    def turned(found: re.Match[str]) -> str:
        return found[1] + re.sub(r"\\(\\|(?!u[0-9a-fA-F]{4}))", "/", found[2])

    return re.sub(r'(?i)(\b(?:table|file)\s*=\s*")([^"\n]*)', turned, text)


def _with_quoted_keys(text: str) -> str:
    """TOML wants quotes around a key such as γ. Strings and comments are passed over."""

    def quoted(found: re.Match[str]) -> str:
        return found[0] if found[1] is None or found[1].isascii() else f'"{found[1]}"'

    return re.sub(r"""#.*|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|(?<!\w)(\w+)(?=\s*[=.])""", quoted, text)


def _sections(raw: dict[str, Any]) -> dict[str, dict[str, Any]]:
    given = checks.section("The run file", raw, [*_KEYS, "sweep", "title"])
    document = {
        name: checks.section(f"[{name}]", given.get(name, {}), keys) for name, keys in _KEYS.items()
    }
    document["sweep"] = given.get("sweep", {})
    if not isinstance(document["sweep"], dict):
        raise ProblemError("sweep must be a section. Write [sweep], and then name = values.")
    return document


def _typed(text: str, depth: int = 0) -> Any:
    """A value as TOML, or as typed in a shell, which eats quotes: [-pi,pi], or 1,2."""
    with contextlib.suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {_with_plain_paths(text)}")["value"]
    with contextlib.suppress(ValueError):
        return float(text)
    parts = _outer_parts(text)
    if len(parts) == 1 and text[:1] + text[-1:] in ("[]", "()"):
        inner = _outer_parts(text[1:-1])
        parts = inner if inner and (len(inner) > 1 or text[0] == "[") else parts
    if parts in ([], [text]) or depth > _DEEPEST_LIST:
        return text
    return [_typed(part, depth + 1) for part in parts]


def _outer_parts(text: str) -> list[str]:
    """The parts between the commas that no bracket encloses, or none if those do not pair."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if depth < 0:
            return []
        if letter == "," and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts]


def _override(document: dict[str, dict[str, Any]], override: str) -> list[str]:
    """Apply one, and return the parameters that it fixes."""
    key, equals, text = (part.strip() for part in override.translate(_TYPOGRAPHY).partition("="))
    if not (key and equals):
        raise ProblemError(
            f"--set {checks.brief(override)} has no key or no value. Write key=value."
        )
    value = _typed(text)
    *parents, last = _full_key(document, key.split("."))
    if not parents:
        raise ProblemError(f"--set cannot replace all of [{last}]. Set one of its keys.")
    table: dict[str, Any] = document
    for part in parents:
        part = _spelt_as(part, table)
        if not isinstance(table.get(part), dict):
            table[part] = {}
        table = table[part]
    table[_spelt_as(last, table)] = value
    # A value that is set must not then be overruled by the file's sweep over it.
    fixed = [last] * (parents == ["problem", "params"] or [*parents, last] == ["problem", "sigma"])
    if [*parents, last] == ["problem", "params"] and isinstance(value, dict):
        fixed = list(value)
    for name in [*fixed, *["σ"] * ("sigma" in fixed)]:
        document["sweep"].pop(_spelt_as(name, document["sweep"]), None)
    return fixed


def _spelt_as(key: str, table: dict[str, Any]) -> str:
    return (
        key
        if key in table
        else next((each for each in table if spelling(each).lower() == spelling(key).lower()), key)
    )


def _full_key(document: dict[str, dict[str, Any]], parts: list[str]) -> list[str]:
    """A key with its section in front, which the user may leave out."""
    first = parts[0].lower().replace("-", "_").replace("σ", "sigma")
    params = document["problem"].get("params")
    params = params if isinstance(params, dict) else {}
    if len(parts) > 1 and first in _KEYS:
        (name,) = checks.section(f"[{first}]", {parts[1]: None}, _KEYS[first])
        return [first, name, *parts[2:]]
    if first == "sweep":
        return [first, *parts[1:]]
    if spelling(parts[0]) in map(spelling, params):
        return ["problem", "params", *parts]
    for section, keys in _KEYS.items():
        if first in keys:
            return [section, first, *parts[1:]]
    raise checks.unknown(
        "--set key", parts[0], [*params, *(key for keys in _KEYS.values() for key in keys)]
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
    table = section.get(_spelt_as("table", section))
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

    if problem.dimensions == 2 and isinstance(given, list) and len(given) == 2:
        return [on_axis(index, spec) for index, spec in enumerate(given)]
    return on_axis(0, given)
