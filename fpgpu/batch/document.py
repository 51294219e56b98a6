"""The sections and keys of a run file, and the overrides from the command line."""

import contextlib
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.expressions.parser import spelling

Document: TypeAlias = dict[str, dict[str, Any]]

_TYPOGRAPHY = str.maketrans({"−": "-", "“": '"', "”": '"', "\xa0": " "})
_DEEPEST_LIST = 3  # Free


class Layout(NamedTuple):
    """The `keys` of each section, and the section whose keys are the `varied` parameters."""

    keys: Mapping[str, Collection[str]]
    varied: str


def arranged(
    raw: dict[str, Any], layout: Layout, overrides: Sequence[str]
) -> tuple[Document, list[str]]:
    """The sections after the `key=value` overrides, and the parameters that those fix."""
    document = _sections(raw, layout)
    return document, [name for each in overrides for name in _override(document, each, layout)]


def parse(text: str, name: str) -> dict[str, Any]:
    """TOML as people type it. `name` stands for it in messages."""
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

    def turned(match: re.Match[str]) -> str:
        return match[1] + re.sub(r"\\(\\|(?!u[0-9a-fA-F]{4}))", "/", match[2])

    return re.sub(r'(?i)(\b(?:table|file)\s*=\s*")([^"\n]*)', turned, text)


def _with_quoted_keys(text: str) -> str:
    """TOML wants quotes around a key such as γ. Strings and comments are passed over."""

    def quoted(match: re.Match[str]) -> str:
        return match[0] if match[1] is None or match[1].isascii() else f'"{match[1]}"'

    return re.sub(r"""#.*|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|(?<!\w)(\w+)(?=\s*[=.])""", quoted, text)


def _sections(raw: dict[str, Any], layout: Layout) -> Document:
    given = checks.section("The run file", raw, [*layout.keys, layout.varied, "title"])
    document = {
        name: checks.section(f"[{name}]", given.get(name, {}), keys)
        for name, keys in layout.keys.items()
    }
    name = layout.varied
    document[name] = given.get(name, {})
    if not isinstance(document[name], dict):
        raise ProblemError(f"{name} must be a section. Write [{name}], and then name = values.")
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
    parts = [""]
    depth = 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if depth < 0:
            return []
        if letter == "," and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts]


def _override(document: Document, override: str, layout: Layout) -> list[str]:
    """Apply one, and return the parameters that it fixes."""
    key, equals, text = (part.strip() for part in override.translate(_TYPOGRAPHY).partition("="))
    if not (key and equals):
        raise ProblemError(
            f"--set {checks.brief(override)} has no key or no value. Write key=value."
        )
    value = _typed(text)
    *parents, last = _full_key(document, key.split("."), layout)
    if not parents:
        raise ProblemError(f"--set cannot replace all of [{last}]. Set one of its keys.")
    table: dict[str, Any] = document
    for part in parents:
        part = spelt_as(part, table)
        if not isinstance(table.get(part), dict):
            table[part] = {}
        table = table[part]
    table[spelt_as(last, table)] = value
    # A value that is set must not then be overruled by the file's sweep or fit.
    fixed = [last] * (parents == ["problem", "params"] or [*parents, last] == ["problem", "sigma"])
    if [*parents, last] == ["problem", "params"] and isinstance(value, dict):
        fixed = list(value)
    for name in [*fixed, *["σ"] * ("sigma" in fixed)]:
        document[layout.varied].pop(spelt_as(name, document[layout.varied]), None)
    return fixed


def spelt_as(key: str, table: dict[str, Any]) -> str:
    """The key of `table` that differs from `key` only in its spelling, or else `key`."""
    return (
        key
        if key in table
        else next((each for each in table if spelling(each).lower() == spelling(key).lower()), key)
    )


def _full_key(document: Document, parts: list[str], layout: Layout) -> list[str]:
    """A key with its section in front, which the user may leave out."""
    first = parts[0].lower().replace("-", "_").replace("σ", "sigma")
    params = document["problem"].get("params")
    params = params if isinstance(params, dict) else {}
    if len(parts) > 1 and first in layout.keys:
        (name,) = checks.section(f"[{first}]", {parts[1]: None}, layout.keys[first])
        return [first, name, *parts[2:]]
    if first == layout.varied:
        return [first, *parts[1:]]
    if spelling(parts[0]) in map(spelling, params):
        return ["problem", "params", *parts]
    for section, keys in layout.keys.items():
        if first in keys:
            return [section, first, *parts[1:]]
    raise checks.unknown(
        "--set key", parts[0], [*params, *(key for keys in layout.keys.values() for key in keys)]
    )
