"""The slowest relaxation rates."""

from typing import Any, ClassVar

import numpy as np

from fpgpu.accuracy.landmarks import homes_of_modes, misses_noise
from fpgpu.arrays import Array, beside, total
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import NO_TIME
from fpgpu.errors import ProblemError, UnsettledFlux
from fpgpu.job.context import Context
from fpgpu.job.job import Job, Pilot, Solved, Task
from fpgpu.linalg.eigenspaces import Space
from fpgpu.linalg.tridiagonal.bisection import SMALLEST_RATE
from fpgpu.model.problem import Problem
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import Answer, Quantity, merged
from fpgpu.results.summaries import Spectrum
from fpgpu.solvers.at_rest.null_vector import null_vector
from fpgpu.solvers.at_rest.spectrum import is_plain_line, lifted, slowest, without_natural_walls
from fpgpu.solvers.at_rest.stationary import drains, refuse_outrun, stationary
from fpgpu.solvers.at_rest.survivors import surviving_masses
from fpgpu.tasks.shared import SHARED_OPTIONS, require_constant, require_linear

_FACTOR = 6.0  # Free: between first and second order, for it is not known where the modes lie
_BISECTION_WORK = 100  # Free: the cost of a rate for each cell, in cell updates of a time step
_ARNOLDI_WORK = 10_000  # Free: the same where mass can circulate
_INVERSE_ITERATIONS = 8  # Free
_BALANCED = 1e-3  # Free: where growth may cancel a rate, it is followed to this share of that.
_PER_MODE = 1e-2  # Free: each further mode needs a tail that is this much smaller.


class RelaxationTask(Task):
    """The slowest rates at which a density settles or drains."""

    name = "relaxation_rates"
    options = ("count", *SHARED_OPTIONS)
    result: ClassVar[type[Any]] = Spectrum
    unconfined = "Nothing confines the density, so it has no separate rates. Give finite ends."

    def pose(self, problem: Problem) -> Problem:
        require_linear(self.name, problem)
        require_constant(self.name, problem)
        return problem

    def reads_start(self, problem: Problem) -> bool:
        return False

    def check(self, job: Job, equation: Equation) -> None:
        equation.coefficients()

    def quantities(self, job: Job) -> list[Quantity]:
        return [q.RATES]

    def solve(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None = None
    ) -> Answer:
        natural, inside = without_natural_walls(equation)
        if natural.any() and not natural.all():
            kinds = map(np.flatnonzero, (natural, ~natural))
            parts = [
                (
                    rows,
                    self.solve(job, context, equation.take(rows), previous and previous.take(rows)),
                )
                for rows in kinds
            ]
            return merged(parts, len(natural))
        return self._solved(job, context, inside, previous)

    def _solved(
        self, job: Job, context: Context, equation: Equation, previous: Solved | None
    ) -> Answer:
        refuse_outrun(equation)
        return rates_of(job, context, equation, vectors=False)[0]

    def pilot(self, job: Job, context: Context, equation: Equation, quick: bool) -> Pilot:
        masses = self._slowest_mode(job, context, equation)[:, None]
        if quick:  # A mode has a flux that varies, also where the density at rest has none.
            angles = np.ix_(*(np.linspace(0, 2 * np.pi, cells) for cells in equation.grid.shape))
            masses = masses * sum(map(np.sin, angles), 1.0 + len(angles))
        else:  # A well that is empty at rest may still have the slowest mode.
            homes = homes_of_modes(equation)
            masses = masses + np.nan_to_num(homes / total(homes))[:, None]
        # A mode's amplitude is the root of such a mass, and each further mode reaches further out.
        return Pilot(NO_TIME, masses, max(job.target.goal * _PER_MODE**job.request.modes, 1e-250))

    def _slowest_mode(self, job: Job, context: Context, equation: Equation) -> Array:
        if equation.growth.any():  # Inverse iteration would be slow under so much more loss.
            return surviving_masses(job, context, equation)
        return _last_to_drain(job, context, equation)


def rates_of(
    job: Job, context: Context, equation: Equation, vectors: bool
) -> tuple[Answer, list[list[Space]]]:
    """The rates, and with `vectors` the frequencies and each member's spaces."""
    sinking, lift = lifted(equation)
    found, spaces = slowest(job, context, sinking, job.request.modes, vectors)
    equation.is_rough |= sinking.is_rough
    equation.seconds = sinking.seconds
    rates = found if is_plain_line(equation) else found.real
    equation.block.refuse(
        ~(rates > SMALLEST_RATE),
        # The plain flux resolves far smaller rates, so it gets its turn.
        UnsettledFlux if equation.scheme.corrected else ProblemError,
        "A rate is zero, or too small for floating point to resolve. Use more noise, or "
        "ask for fewer rates.",
    )
    work = _BISECTION_WORK if is_plain_line(equation) else _ARNOLDI_WORK
    answer = {q.RATES: rates, q.NEXT_WORK: np.array([float(work * job.request.modes)])}
    if lift.any():
        answer |= {q.RATES: rates - lift, q.RATES.floor: beside(_BALANCED * lift, rates)}
    answer[q.UNSEEN_ERROR] = misses_noise(equation, answer[q.RATES][:, -1]) * 1.0
    answer[q.CONVERGENCE_FACTOR] = np.array([_FACTOR])
    return answer | ({q.FREQUENCIES: np.imag(found)} if vectors else {}), spaces


def _last_to_drain(job: Job, context: Context, equation: Equation) -> Array:
    """The masses of the steady state, or by inverse iteration those that drain last."""
    grid = equation.grid
    if not drains(equation).any():
        return np.asarray(null_vector(job, context, equation)[q.DENSITY] * grid.volumes)
    masses = np.zeros((1, *grid.shape))
    offsets = (axis.centres - (axis.stretch.centre if axis.stretch else 0) for axis in grid.axes)
    masses[0][tuple(int(np.abs(each).argmin()) for each in offsets)] = 1
    for _ in range(_INVERSE_ITERATIONS):
        masses = stationary(job, context, equation, masses).masses[:, 0]
        masses /= total(masses)
    return np.asarray(masses)
