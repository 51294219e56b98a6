"""Small checks that turn raw input into clean values, or into a clear error."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80


def brief(value: object) -> str:
    """A repr short enough for a message."""
    try:
        return _BRIEF.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits.
        return "a huge number"


def unknown(what: str, name: object, known: Iterable[str]) -> ProblemError:
    """The error for a misspelt name, with the nearest known one."""
    by_lower = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower()[:100], by_lower, n=1)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    options = ", ".join(list(by_lower.values())[:50]) or "nothing (none is defined)"
    return ProblemError(f"Unknown {what} {brief(name)}.{hint} Choose from: {options}.")


def choice(what: str, value: object, options: Collection[str]) -> str:
    """One of `options`, typed in any letter case."""
    if isinstance(value, str):
        word = value if value in options else value.strip().lower().replace("_", "-")
        if word in options:
            return word
    raise unknown(what, value, options)


def section(what: str, value: object, keys: Collection[str]) -> dict[str, Any]:
    """A mapping whose keys, in any letter case, are among `keys`."""
    if not isinstance(value, Mapping):
        raise ProblemError(f"{what} must be a table of keys and values, not {brief(value)}.")
    clean = {}
    for key, item in value.items():
        name = str(key).strip().lower().replace("-", "_")
        if name not in keys:
            raise unknown(f"key in {what[0].lower() + what[1:]}:", key, keys)
        if name in clean:
            raise ProblemError(f"{what} gives {name!r} twice. Remove one.")
        clean[name] = item
    return clean


def require(what: str, given: Mapping[str, Any], *keys: str) -> None:
    """Refuse a mapping that lacks one of `keys`."""
    for key in keys:
        if key not in given:
            raise ProblemError(f"{what} has no {key!r}. Add it.")


def is_number(value: object) -> bool:
    """Whether `value` is one real number. A boolean is not."""
    if type(value) in (float, int):
        return True
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "fiu"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_sequence(value: object) -> bool:
    """Whether `value` is a list, a tuple or an array with an axis."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def number(what: str, value: Any) -> float:
    """A finite real number."""
    try:
        result = float(value) if is_number(value) else math.nan
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise ProblemError(f"{what} is {brief(value)}. Give a finite number.")
    return result


def positive(what: str, value: object) -> float:
    """A finite number above zero."""
    result = number(what, value)
    if result <= 0:
        raise ProblemError(f"{what} is {result:g}. Give a positive number.")
    return result


def whole(what: str, value: object, least: int, most: int) -> int:
    """A whole number from `least` to `most`."""
    result = number(what, value)
    if result != int(result) or not least <= result <= most:
        raise ProblemError(
            f"{what} is {result:g}. Give a whole number from {least} to the limit of {most:,}."
        )
    return int(result)


def flag(what: str, value: object) -> bool:
    """True or false, and nothing that merely looks like them."""
    if not isinstance(value, bool | np.bool_):
        raise ProblemError(f"{what} is {brief(value)}. Give true or false.")
    return bool(value)


def real_array(what: str, values: Any, infinite: bool = False) -> Array:
    """A private float64 copy of real values, which are finite unless they may be `infinite`."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise ProblemError(f"{what} is {brief(values)}. Give real numbers.")
    if not (allowed := ~np.isnan(array) if infinite else np.isfinite(array)).all():
        position = int(np.argmin(allowed))
        raise ProblemError(
            f"{what} holds {array.flat[position]} at position {position}. Give finite numbers."
        )
    return array.astype(np.float64)


def vector(what: str, values: Any, most: int, infinite: bool = False) -> Array:
    """From one to `most` finite numbers in a row. A lone number counts as one."""
    if isinstance(values, range | list | tuple | np.ndarray):
        size = values.size if isinstance(values, np.ndarray) else len(values[: most + 1])
        if size > most:
            raise ProblemError(f"{what} has more values than the limit of {most:,}. Give fewer.")
    array = np.atleast_1d(real_array(what, values, infinite))
    if array.ndim != 1 or array.size == 0:
        raise ProblemError(f"{what} has shape {array.shape}. Give a flat list that is not empty.")
    return array


def rising(what: str, values: Array) -> Array:
    """Values that rise strictly."""
    wrong = values[1:] <= values[:-1]
    if wrong.any():
        at = int(wrong.argmax())
        raise ProblemError(
            f"{what} must be in rising order, but {values[at + 1]:g} follows {values[at]:g}. "
            "Sort them and remove repeats."
        )
    return values


def points(what: str, values: Any) -> Array:
    """Real numbers of any shape, at which something is asked for. NaN gives NaN."""
    try:
        if np.asarray(values).dtype.kind in "fiuO":
            return np.asarray(values, float)
    except (ValueError, TypeError):
        pass
    raise ProblemError(f"{what} is {brief(values)}. Give real numbers.")


def together(arrays: Mapping[str, Array]) -> tuple[Array, ...]:
    """The arrays, broadcast against each other."""
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} {each.shape}" for name, each in arrays.items())
        raise ProblemError(
            f"The shapes of {shapes} differ. For a grid, give x[:, None], y."
        ) from None


def generator(seed: Any) -> "np.random.Generator":
    """The source of random numbers that a seed stands for."""
    try:
        return np.random.default_rng(seed)
    except (ValueError, TypeError):
        raise ProblemError(f"seed is {brief(seed)}. Give a whole number of 0 or more.") from None


def name_of(key: Any) -> Any:
    """A key as it was given. A SymPy symbol stands for its name."""
    return getattr(key, "name", key)
