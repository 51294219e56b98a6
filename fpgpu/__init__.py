"""Solve the Fokker–Planck equation of dX = f dt + σ dW, for one σ or a hundred thousand.

>>> import fpgpu as fp
>>> well = fp.Problem("x - x**3", 0.4, (-3, 3), fp.Gaussian(0, 0.2))
>>> fp.solve(well, times=[0.5, 1], sweep={"sigma": [0.4, 0.6, 0.8]}).density.shape
(3, 2, 243)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fpgpu.errors import (
    AccuracyWarning,
    BackendError,
    ConvergenceError,
    FpgpuError,
    ProblemError,
    ResolutionWarning,
)
from fpgpu.version import __version__

if TYPE_CHECKING:
    from fpgpu.batch.run import BatchReport, run_batch
    from fpgpu.fitting.api import fit, log_likelihood
    from fpgpu.fitting.data.observations import ExitTimes, Samples, Series
    from fpgpu.grid.edges import graded_edges
    from fpgpu.model.options import RedBlack
    from fpgpu.model.problem import Problem
    from fpgpu.model.regions import Region
    from fpgpu.model.starts import Gaussian, Point, Uniform
    from fpgpu.model.sweep import Members
    from fpgpu.model.tables.table import Table
    from fpgpu.model.terms import Injection, Jumps, Potential
    from fpgpu.model.walls import Held, Inflow, Reactive, Reinjecting
    from fpgpu.results.fit import Fit
    from fpgpu.results.solution import Solution
    from fpgpu.results.summaries import FirstPassage, Modes, Spectrum
    from fpgpu.results.values import Values
    from fpgpu.run.adjoints import backward, modes
    from fpgpu.run.api import first_passage, load, relaxation_rates, solve, steady_state

# Names load on first use, so that `import fpgpu` and `fpgpu --help` stay quick.
_HOMES = {
    "batch.run": ("BatchReport", "run_batch"),
    "grid.edges": ("graded_edges",),
    "fitting.api": ("fit", "log_likelihood"),
    "fitting.data.observations": ("ExitTimes", "Samples", "Series"),
    "results.fit": ("Fit",),
    "model.starts": ("Gaussian", "Point", "Uniform"),
    "model.options": ("RedBlack",),
    "model.problem": ("Problem",),
    "model.regions": ("Region",),
    "model.sweep": ("Members",),
    "model.tables.table": ("Table",),
    "model.terms": ("Injection", "Jumps", "Potential"),
    "model.walls": ("Held", "Inflow", "Reactive", "Reinjecting"),
    "run.api": ("first_passage", "load", "relaxation_rates", "solve", "steady_state"),
    "results.solution": ("Solution",),
    "results.summaries": ("FirstPassage", "Modes", "Spectrum"),
    "results.values": ("Values",),
    "run.adjoints": ("backward", "modes"),
}

__all__ = [
    "AccuracyWarning",
    "BackendError",
    "BatchReport",
    "ConvergenceError",
    "ExitTimes",
    "FirstPassage",
    "Fit",
    "FpgpuError",
    "Gaussian",
    "Held",
    "Inflow",
    "Injection",
    "Jumps",
    "Members",
    "Modes",
    "Point",
    "Potential",
    "Problem",
    "ProblemError",
    "Reactive",
    "RedBlack",
    "Region",
    "Reinjecting",
    "ResolutionWarning",
    "Samples",
    "Series",
    "Solution",
    "Spectrum",
    "Table",
    "Uniform",
    "Values",
    "__version__",
    "backward",
    "first_passage",
    "fit",
    "graded_edges",
    "load",
    "log_likelihood",
    "modes",
    "relaxation_rates",
    "run_batch",
    "solve",
    "steady_state",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            from fpgpu.imports import FIRST_USE  # It loads threading, which the import can spare.

            with FIRST_USE:
                globals()[name] = getattr(import_module(f"fpgpu.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'fpgpu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
