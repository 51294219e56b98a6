"""The paper's tables in Markdown. Each cell reads "ours (printed)"."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.paper import experiments, printed
from fpgpu.results.solution import Solution

NOTE = (
    "Printed values are in brackets. Tables 2 to 5 do not match the paper in any reading of its "
    "norms that we tried, and nothing was tuned to make them. Table 6, the outside check, does."
)


def _table(title: str, titles: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [titles, ["---"] * len(titles), *rows]
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _beside(ours: float, theirs: float | None, form: str = ".2e") -> str:
    return f"{ours:{form}}" + ("" if theirs is None else f" ({theirs:{form}})")


def _spacing(solution: Solution) -> float:
    return float(solution.x[1] - solution.x[0])


def space_time_error(solution: Solution, exact: Array) -> float:
    """The true norm sqrt(τ h ΣΣ e²), for outputs after every step to T = 1."""
    return float(np.sqrt(_spacing(solution) / len(exact) * np.sum((solution.density - exact) ** 2)))


def _stationary(backend: str) -> str:
    rows = []
    for cells, (l1, l2, cycles, seconds) in printed.STATIONARY.items():
        began = time.perf_counter()
        solution, exact = experiments.stationary(cells, backend)
        took = time.perf_counter() - began
        h = _spacing(solution)
        error = np.abs(solution.density - exact)
        errors = [
            _beside(h * error.sum(), l1),
            _beside(h * h * (error @ error), l2),
            f"{np.sqrt(h * (error @ error)):.2e}",
        ]
        rows.append(
            [str(cells), *errors, f"{solution.cycles} ({cycles})", _beside(took, seconds, ".3f")]
        )
    return _table(
        "Table 1: stationary", ["N", "L1", "Paper's L2", "True L2", "Cycles", "Seconds"], rows
    )


def _decaying(
    title: str, example: str, scheme: str, values: Mapping[int, Any], backend: str
) -> str:
    rows = []
    for cells, (l1, l2, cycles, seconds) in values.items():
        began = time.perf_counter()
        solution, exact = experiments.decaying(example, cells, cells, scheme, backend)
        took = time.perf_counter() - began
        error = np.abs(solution.density - exact)
        weight = _spacing(solution) ** 2 / cells
        relative = (
            printed.RELATIVE_ERRORS[cells]
            if (example, scheme) == ("mohammadi-borzi", "bdf1")
            else None
        )
        rows.append(
            [
                f"{cells} × {cells}",
                _beside(weight * error.sum(), l1),
                _beside(weight * (error[-1] @ error[-1]), l2),
                f"{space_time_error(solution, exact):.2e}",
                _beside(float(np.linalg.norm(error[-1]) / np.linalg.norm(exact[-1])), relative),
                f"{solution.cycles / cells:.1f} ({cycles})",
                _beside(took, seconds, ".2f"),
            ]
        )
    titles = [
        "N × Nt",
        "Paper's L1",
        "Paper's L2",
        "True L2",
        "Relative at T",
        "Cycles a step",
        "Seconds",
    ]
    return _table(f"{title}, {scheme.upper()}", titles, rows)


def _quoted(backend: str) -> str:
    rows = []
    for (cells, steps), theirs in printed.QUOTED.items():
        ours = space_time_error(
            *experiments.decaying("mohammadi-borzi", cells, steps, "bdf1", backend)
        )
        rows.append(
            [f"{cells} × {steps}", f"{ours:.3e} ({theirs:.2e})", f"{ours / theirs - 1:+.2%}"]
        )
    return _table(
        "Table 6: Mohammadi and Borzì's own errors, BDF1", ["N × Nt", "True L2", "Difference"], rows
    )


def all_tables(backend: str) -> Iterator[str]:
    """The note, and then each table as soon as it is ready."""
    yield NOTE
    experiments.stationary(27, backend)  # So that no time below includes compiling.
    experiments.decaying("linear-drift", 27, 27, "bdf1", backend)
    yield _stationary(backend)
    for number, (scheme, values) in enumerate(printed.LINEAR_DRIFT.items(), 2):
        yield _decaying(f"Table {number}: linear drift", "linear-drift", scheme, values, backend)
    for number, (scheme, others) in enumerate(printed.MOHAMMADI_BORZI.items(), 4):
        yield _decaying(
            f"Table {number}: Mohammadi–Borzì", "mohammadi-borzi", scheme, others, backend
        )
    yield _quoted(backend)
