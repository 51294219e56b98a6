"""Small jobs that between them run every kernel, in every launch shape and float type."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.backends.cuda.loops.launches import USUAL_CELLS, cells_for_every_shape
from fpgpu.model.options import RedBlack
from fpgpu.model.problem import Problem
from fpgpu.model.starts import Gaussian
from fpgpu.model.walls import Held, Reinjecting
from fpgpu.run.api import first_passage, relaxation_rates, solve, steady_state

# How far a backend may be from NumPy, relative to the largest value
AGREEMENT = {"float64": 1e-9, "float32": 1e-3}
_START = Gaussian(0.5, 0.5)
_FEW = {"sigma": [0.6, 0.8, 1.0]}


class Trial(NamedTuple):
    """`run` takes a backend's name. A report has one line for each `part` and `dtype`."""

    part: str
    dtype: str
    detail: str
    run: Callable[[str], Array]


def _stepped(problem: Problem, options: dict[str, Any], backend: str) -> Array:
    options = {"sweep": _FEW, "dt": 1e-3, "estimate_error": False, **options}
    solution = solve(problem, options["dt"] * np.array([1, 4]), backend=backend, **options)
    return np.append(
        solution.density, [solution.mean.sum(), solution.absorbed.sum(), solution.lost.sum()]
    )


def _automatic(problem: Problem, options: dict[str, Any], backend: str) -> Array:
    options = {"sweep": {"sigma": [0.8, 1.0]}, "estimate_error": False, "tol": 1e-3, **options}
    solution = solve(problem, [0.05, 0.1], backend=backend, **options)
    return np.append(solution.density, [solution.mean, solution.absorbed.sum(-1), solution.lost])


def _estimated(problem: Problem, options: dict[str, Any], backend: str) -> Array:
    solution = solve(problem, [0.5], sweep=_FEW, backend=backend, **options)
    return np.append(solution.density, [solution.errors["density"], solution.tail_floor[:, 0]])


def _high_order_trials(backend: str) -> Iterator[Trial]:
    closed = Problem("-x", 1, (-3, 3), _START)
    walls = (Held(0.1), Reinjecting(1.0))
    opened = closed.replace(source="exp(-x^2)", loss=0.3, boundary=walls)
    # Each instance of a kernel has its own number of cells. Only the first has all kinds of flow.
    sizes = [30, *USUAL_CELLS, 600] if backend == "cupy" else [243]
    for part, drift, dtypes in (
        ("series", "-x", AGREEMENT),
        ("high order", "sin(t) - x", AGREEMENT),
        ("feedback", "mean(x) - x - u", ["float64"]),
    ):
        for dtype, cells in itertools.product(dtypes, sizes):
            problem = opened if cells == sizes[0] and dtype == "float64" else closed
            run = partial(
                _automatic, problem.replace(drift=drift), {"cells": cells, "dtype": dtype}
            )
            yield Trial(part, dtype, f"{cells} cells", run)


def _static(function: Callable[..., Any], problem: Problem, name: str, backend: str) -> Array:
    answer = function(problem, sweep=_FEW, cells=81, backend=backend)
    return np.asarray(getattr(answer, name, answer))


def _by_lines(problem: Problem, backend: str) -> Array:
    options: dict[str, Any] = {"cycle": RedBlack(tol=1e-12), "flux": "chang-cooper"}
    return steady_state(problem, cells=15, estimate_error=False, backend=backend, **options).density


def _by_passes(problem: Problem, backend: str) -> Array:
    return solve(problem, [0.2], cells=9, estimate_error=False, backend=backend).density


def trials(backend: str) -> Iterator[Trial]:
    """What to try on a backend."""
    line = Problem(
        "sin(t) - x", 1, (-3, 3), _START, source="exp(-x^2)", loss=0.3, boundary="absorbing"
    )
    plane = Problem(("y - x", "-x - y"), 1, ((-3, 3), (-3, 3)), Gaussian((0, 1), 0.7))
    yield from _high_order_trials(backend)
    options: dict[str, Any]
    for dtype in AGREEMENT:
        for cycle in ("exact", "red-black"):
            sizes = [243]
            if backend == "cupy":
                sizes = cells_for_every_shape(cycle == "red-black", np.dtype(dtype))
            for cells in sizes:
                options = {"cells": cells, "cycle": cycle, "dtype": dtype, "dt": 0.1 / cells}
                yield Trial(
                    f"{cycle} cycle", dtype, f"{cells} cells", partial(_stepped, line, options)
                )
        options = {"cells": 27, "cycle": "red-black", "dtype": dtype}
        held = partial(_stepped, line.replace(boundary=Held(0.1)), options)
        yield Trial("fed line", dtype, "a held wall", held)
        walls = line.replace(boundary=(Held(0.1), Reinjecting(1.0)))
        for cells in (30, *USUAL_CELLS, 600) if backend == "cupy" else (30,):
            options = {"cells": cells, "dtype": dtype}
            yield Trial("fed line", dtype, f"{cells} cells", partial(_stepped, walls, options))
        options = {"cells": 30, "dtype": dtype, "dt": 0.1, "sweep": None}
        for detail, changes, cycle, flux in (
            ("smoothing by points", {}, "red-black", "chang-cooper"),
            ("smoothing by lines", {"sigma": (0, 8)}, "red-black", "chang-cooper"),
            ("corrected flux", {"boundary": ("absorbing", "periodic")}, "auto", "corrected"),
            ("correlation", {"correlation": 0.5}, "auto", "corrected"),
        ):
            run = partial(
                _stepped, plane.replace(**changes), options | {"cycle": cycle, "flux": flux}
            )
            yield Trial("plane", dtype, detail, run)

    yield Trial(
        "plane", "float64", "plane at rest", partial(_by_lines, plane.replace(sigma=(1, 0.1)))
    )
    box = Problem(("y - x", "z - x - y", "-y - z"), 1, ((-3, 3),) * 3, Gaussian(0.5, 0.7))
    yield Trial("three axes", "float64", "at rest", partial(_by_lines, box))
    yield Trial("three axes", "float64", "by passes", partial(_by_passes, box))

    well = Problem("x - x^3", 1, (-3, 3), _START)
    for dtype in AGREEMENT:
        options = {"dtype": dtype}
        yield Trial("error estimate", dtype, "two levels", partial(_estimated, well, options))
    wave = Problem("tanh(x*t - w) - x^3", "1 + cos(w*x*t)/2", (-3, 3), _START, params={"w": 1})
    many = {"sweep": {"w": np.linspace(0, 2, 80)}}
    yield Trial("expressions", "float64", "in x and t", partial(_stepped, wave, many))
    ring = Problem("1 + sin(x)", 1, (0, "2*pi"), boundary="periodic")
    for detail, *arguments in (
        ("steady state", steady_state, well, "density"),
        ("ring", steady_state, ring, "density"),
        ("first passage", first_passage, line.replace(drift=1, source=None), "mean_time"),
        ("rates", partial(relaxation_rates, count=2), well, "rates"),
    ):
        yield Trial("at rest", "float64", detail, partial(_static, *arguments))  # type: ignore[arg-type]
