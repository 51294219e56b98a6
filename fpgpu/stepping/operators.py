"""An equation's coefficients at many times, in batches that are short enough to hold."""

from collections.abc import Callable, Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.programs.coupling import Coupling
from fpgpu.assembly.separable import Separable
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.jumps import RELAY_ENTRIES
from fpgpu.model.coefficient import Coefficient
from fpgpu.stepping.pacing import Plan

_SCANNED_STEPS = 24  # Free: at which a callable is searched for roughness


class Operators:
    """`batch_steps` gives a batch's length, given whether any term varies, and only compactly."""

    def __init__(self, equation: Equation, batch_steps: Callable[[bool, bool], int]) -> None:
        problem = equation.problem
        varying = [term for term in problem.terms if "t" in term.names]
        self._equation = equation
        self._separable = Separable.of(equation) if varying and not problem.state_names else None
        self._plain_length = batch_steps(bool(varying), False)
        self.longest = batch_steps(bool(varying), all(map(self._is_compact, varying)))
        if any("t" in term.names for each in problem.jump_terms for term in each.terms[1:]):
            self.longest = self._plain_length = max(self._plain_length // RELAY_ENTRIES, 1)

    def _is_compact(self, term: Coefficient) -> bool:
        """Whether a term takes a few numbers for each step and member, and no cells."""
        equation = self._equation
        if any(term is each for each in equation.face(0).terms):
            return self._separable is not None
        is_source = any(term is each for each in equation.problem.source_terms)
        return "x" not in term.names and not is_source

    def at(self, times: Array) -> Iterator[tuple[slice, Coefficients]]:
        """Runs of the times, each with its coefficients."""
        separable = self._separable
        for first in range(0, len(times), self.longest):
            stop = min(first + self.longest, len(times))
            if separable and (coefficients := separable.coefficients(times[first:stop])):
                yield slice(first, stop), coefficients
                continue
            length = self._plain_length if separable else self.longest
            for begin in range(first, stop, length):
                some = slice(begin, min(begin + length, stop))
                yield some, self._equation.coefficients(times[some])


def scanned(equation: Equation, plan: Plan) -> Equation:
    """The equation with its faces only sampled, if they hold a callable that proves smooth.

    To search a callable for jumps takes many times its samples. So that is done once, at a few of
    the steps and after each jump in time. Steps crowd where the terms change, and so do those few.
    """
    if not any(term.is_callable and "t" in term.names for term in equation.face(0).terms):
        return equation
    steps = np.linspace(0, len(plan.times) - 1, _SCANNED_STEPS).astype(int)
    trial = equation.changed()
    trial.faces(0, plan.times[np.union1d(steps, plan.restarts[:_SCANNED_STEPS])])
    return equation if trial.is_rough else equation.changed(integrates_faces=False)


def coupled_operators(
    equation: Equation, coupling: Coupling, batch_steps: Callable[[bool, bool], int], times: Array
) -> Iterator[tuple[slice, Coefficients]]:
    """As `Operators.at`, with only what a coupling leaves to the host: the source and the walls."""
    is_compact = coupling.is_compact and not any(
        "t" in f.names for f in equation.problem.source_terms
    )
    length = batch_steps(True, is_compact)
    length = length if is_compact else max(length // max(coupling.program.field_count, 1), 1)
    unused = (np.zeros((1, 1, 1)),)
    for first in range(0, len(times), length):
        some = slice(first, min(first + length, len(times)))
        walls = equation.walls(times[some])
        yield some, Coefficients(unused, unused, walls, source=equation.source(times[some]))
