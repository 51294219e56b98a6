"""Choices of method: the cycle, the time scheme and the float type."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fpgpu import checks
from fpgpu.errors import ProblemError

_FLOAT_TYPES = ("float64", "float32")
FLOAT_NAMES = {np.dtype(name): name for name in _FLOAT_TYPES}  # NumPy is slow to name a type.
SCHEMES = ("auto", "bdf2", "bdf1")
FLUXES = ("auto", "chang-cooper", "corrected")


@dataclass(frozen=True)
class RedBlack:
    """Settings of the paper's iterative cycle.

    Parameters
    ----------
    pre, post : int
        Red-black Gauss–Seidel sweeps before and after the coarse correction.
    tol : float
        Cycling stops when the L1 residual, relative to the right-hand side, is below this.
        In a time step that also bounds the error of the solve.
    restriction : {"injection", "mean"}
        The paper's injection, or the mean of three cells. The plane always takes the mean.
    max_cycles : int
        A solve that needs more raises `ConvergenceError`.
    """

    pre: int = 3
    post: int = 3
    tol: float = 1e-8
    restriction: str = "injection"
    max_cycles: int = 200

    def __post_init__(self) -> None:
        clean = {
            "pre": checks.whole("pre", self.pre, 0, 100),
            "post": checks.whole("post", self.post, 0, 100),
            "tol": checks.positive("The cycle's tol", self.tol),
            "restriction": checks.choice("restriction", self.restriction, ("injection", "mean")),
            "max_cycles": checks.whole("max_cycles", self.max_cycles, 1, 100_000),
        }
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        if self.pre + self.post == 0:
            raise ProblemError("The cycle does no smoothing. Make pre or post at least 1.")


@dataclass(frozen=True)
class Cycle:
    """How to solve each linear system: by iterating, directly, or the first and then the other.

    In the plane, a solver that may do both solves a time step only as well as that is accurate, if
    it is `inexact`. At rest, rates that follow the density are `settled` at this L1 change.
    """

    iterate: RedBlack | None
    direct: bool
    inexact: bool = True
    settled: float = 1e-6

    @property
    def name(self) -> str:
        """The name that selects this cycle."""
        return "exact" if self.iterate is None else "auto" if self.direct else "red-black"


CycleLike: TypeAlias = str | RedBlack
EXACT = Cycle(None, direct=True)


def cycle_for(given: object, shape: tuple[int, ...]) -> Cycle:
    """The cycle that `given` means on a grid of `shape` cells."""
    if isinstance(given, RedBlack):
        cycle = Cycle(given, direct=False)
    else:
        name = checks.choice("cycle", given, ("auto", "exact", "red-black"))
        if name == "exact" or (name == "auto" and len(shape) == 1):
            return EXACT
        cycle = Cycle(RedBlack(), direct=name == "auto")
    if len(shape) == 1 and (shape[0] % 3 or shape[0] < 9):
        below = shape[0] // 3 * 3
        counts = f"{below} or {below + 3}" if below >= 9 else "9 or 12"
        raise ProblemError(
            f"The red-black cycle coarsens by three and needs a multiple of 3 cells, at least 9, "
            f"not {shape[0]}. Use {counts} cells, or cycle='exact'."
        )
    return cycle


def float_type(given: Any) -> np.dtype[Any]:
    """float64 or float32, from a name or a NumPy type."""
    if isinstance(given, str) and given in _FLOAT_TYPES:
        return np.dtype(given)
    name = given.name if isinstance(given, np.dtype) else getattr(given, "__name__", given)
    return np.dtype(checks.choice("dtype", "float64" if given is float else name, _FLOAT_TYPES))
