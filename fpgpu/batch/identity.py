"""What must be the same for a run to go on from another's chunks."""

import functools
import hashlib
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.job.job import Job
from fpgpu.model.coefficient import Coefficient
from fpgpu.storage.header import Header

VERSION_KEY = "fpgpu's version"
_CHUNK_FORMAT = 2
_TIMES = 32  # Free: at which a callable of t is compared
_VALUES_AT_ONCE = 2**16  # Free
_DEEPEST_CALL = 4  # Free: functions that a callable calls are compared too, to this depth.
_CONTEXT = 20  # Free: characters shown before the first difference in a long text


def _digest(values: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:16]


def _describe(values: Array) -> str:
    return f"{len(values)} values from {values[0]:g} to {values[-1]:g} (#{_digest(values)})"


def identity(job: Job, header: Header) -> dict[str, Any]:
    """Plain data, laid out so that a difference can be named in the user's own terms."""
    return {
        VERSION_KEY: header.version,
        "format": _CHUNK_FORMAT,
        "task": job.task.name,
        "problem": header.problem,
        **header.settings,
        "backend": header.backend,
        "keep": job.request.keep,
        "times": _describe(job.request.times) if len(job.request.times) else None,
        "edges": [_describe(axis.edges) for axis in job.request.user_grid.axes],
        "sweep": {name: _describe(values) for name, values in job.request.sweep.values.items()},
        "sweep order": [*job.request.sweep.values, *["as a table"] * job.request.sweep.is_table],
        "code of the callable": {term.what: _code_digest(term.given) for term in _callables(job)},
    }


def _callables(job: Job) -> list[Coefficient]:
    terms = (*job.request.user_problem.terms, job.request.user_problem.start, *job.task.terms)
    return [each for each in terms if isinstance(each, Coefficient) and each.is_callable]


def _code_digest(function: Any) -> str:
    return hashlib.sha256(repr(list(_code_of(function, 0))).encode()).hexdigest()[:16]


def _code_of(function: Any, depth: int) -> Iterator[object]:
    """A function's instructions and constants, and those of its helpers in the same module.

    That shows an edit which acts only between the points of `callable_values`.
    """
    while isinstance(function, functools.partial):
        function = function.func
    if not inspect.isroutine(function):
        function = type(function).__call__
    if isinstance(code := getattr(function, "__code__", None), CodeType):
        yield from _instructions(code)
        for name in code.co_names if depth < _DEEPEST_CALL else ():
            helper = function.__globals__.get(name)
            if inspect.isfunction(helper) and helper.__module__ == function.__module__:
                yield from _code_of(helper, depth + 1)


def _instructions(code: CodeType) -> Iterator[object]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
        elif isinstance(constant, int | float | tuple):
            yield constant


def callable_values(job: Job, start: int, stop: int) -> dict[str, str]:
    """A digest of what each callable gives for all of these members, in every cell.

    That shows a change in the data which its code reads.
    """
    grid = job.request.user_grid
    digests = {}
    # For a callable of u
    densities = (np.arange(grid.size) % 7 / 6).reshape(1, 1, *grid.shape) ** 2
    for term in _callables(job):
        times = np.zeros(1)
        if (
            "t" in term.names
            and len(job.request.times)
            and term is not job.request.user_problem.start
        ):
            times = job.request.times[-1] * np.sqrt(np.linspace(0, 1, _TIMES + 1)[1:] ** 3)
        swept = not term.names.isdisjoint(job.request.sweep.values)
        digest = hashlib.sha256()
        size = max(_VALUES_AT_ONCE // (grid.size * len(times)), 1)
        for first in range(start, stop if swept else start + 1, size):
            block = job.request.sweep.block(first, min(first + size, stop))
            scope = Equation(job.request.user_problem, grid, block).scope(times)
            try:
                values = term({"u": densities} | scope, grid.ndim + 2)
            except Exception:  # The solve reports it, for the members that it concerns.
                continue
            # Without its last bits, for another processor may round them otherwise.
            fraction, exponent = np.frexp(values)
            digest.update(fraction.astype(np.float32).tobytes() + exponent.tobytes())
        digests[term.what] = digest.hexdigest()[:16]
    return digests


def differences(old: Any, new: Any, name: str = "") -> Iterator[str]:
    """Each way in which two identities differ, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from differences(old.get(key), new.get(key), f"{name}.{key}".lstrip("."))
    elif old == new:
        return
    elif isinstance(old, list) and isinstance(new, list) and checks.brief(old) == checks.brief(new):
        if len(old) != len(new):
            yield f"{name} had {len(old):,} values and now has {len(new):,}"
        else:
            at = next(
                at for at, pair in enumerate(zip(old, new, strict=True)) if pair[0] != pair[1]
            )
            yield from differences(old[at], new[at], f"{name}[{at}]")
    else:
        if isinstance(old, str) and isinstance(new, str) and checks.brief(old) == checks.brief(new):
            same = next(
                (at for at, (a, b) in enumerate(zip(old, new, strict=False)) if a != b),
                min(len(old), len(new)),
            )
            old, new = (
                f"…{each[max(same - _CONTEXT, 0) : same + _CONTEXT]}…" for each in (old, new)
            )
        yield f"{name} was {checks.brief(old)} and is now {checks.brief(new)}"
