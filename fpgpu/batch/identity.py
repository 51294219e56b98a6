"""What must be the same for a run to go on from another's chunks."""

import hashlib
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.errors import ProblemError
from fpgpu.model.coefficient import Coefficient
from fpgpu.storage.header import FORMAT_VERSION, Header
from fpgpu.tasks.job import Job


def _digest(values: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:16]


def _describe(values: Array) -> str:
    return f"{len(values)} values from {values[0]:g} to {values[-1]:g} (#{_digest(values)})"


def identity(job: Job, header: Header) -> dict[str, Any]:
    """Plain data, laid out so that a difference can be named in the user's own terms."""
    return {
        "format": FORMAT_VERSION,
        "task": job.task.name,
        "problem": header.problem,
        **header.settings,
        "backend": header.backend,
        "keep": job.keep,
        "times": _describe(job.times) if len(job.times) else None,
        "edges": [_describe(axis.edges) for axis in job.grid.axes],
        "sweep": {name: _describe(values) for name, values in job.sweep.values.items()},
        "sweep order": [*job.sweep.values, *["as a table"] * job.sweep.is_table],
        "values of the callable": _callables(job),
    }


def _callables(job: Job) -> dict[str, str]:
    """Code cannot be compared, so compare what it gives for a few members and times."""
    terms = [
        each for each in (*job.problem.terms, job.problem.start) if isinstance(each, Coefficient)
    ]
    times = np.linspace(0.01, 1, 7) * job.times[-1] if len(job.times) else np.zeros(1)
    digests: dict[str, str] = {}
    for member in sorted({0, job.sweep.size // 2, job.sweep.size - 1}):
        equation = DiscreteEquation(job.problem, job.grid, job.sweep.block(member, member + 1))
        for term in (each for each in terms if each.is_callable):
            try:
                # In single precision, for another processor may round the last bit otherwise.
                with np.errstate(over="ignore"):
                    digest = _digest(equation.sample(term, times).astype(np.float32))[:8]
            except ProblemError:
                digest = "-"
            digests[term.what] = digests.get(term.what, "#") + digest
    return digests
