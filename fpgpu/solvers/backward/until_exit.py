"""Values with no horizon: one transposed solve of −Lᵀv = what is paid."""

import numpy as np

from fpgpu.arrays import Array, along
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ProblemError
from fpgpu.job.context import Context
from fpgpu.linalg.adjoint import adjoint
from fpgpu.solvers.at_rest import escapes
from fpgpu.solvers.at_rest.stationary import refuse_outrun
from fpgpu.solvers.backward.payoffs import Payoffs
from fpgpu.solvers.backward.system import System
from fpgpu.solvers.failures import naming_trapped

_NEVER_ENDS = (
    "The mean time until the exit is infinite, for some mass {how}. So the running payoff has no "
    "mean either. Give times, a loss, or a wall that it reaches."
)


def until_exit(context: Context, equation: Equation, payoffs: Payoffs) -> Array:
    """As (member, *cells). Mass that never exits is paid nothing."""
    block = equation.block
    refuse_outrun(equation)
    attracting = escapes.attracting_walls(equation)
    lost = escapes.may_never_return(equation)
    if payoffs.running and payoffs.running.names.isdisjoint(equation.problem.axes):
        away = _NEVER_ENDS.format(how="wanders off toward infinity")
        block.refuse(escapes.wanders(equation), ProblemError, away)
        block.refuse(attracting, ProblemError, _NEVER_ENDS.format(how="only tends to a wall"))

    def solved(own: Equation) -> Array:
        own = own.changed(opens_attracting_walls=True) if attracting.any() else own
        system = System(context.backend, own, payoffs)
        if attracting.any():
            system.unpaid = attracting
        generator, pay = system.constant()
        equation.is_rough |= own.is_rough
        with naming_trapped(block):
            return adjoint(system.kernels, generator, 0.0)(pay.copy("K"))

    values = solved(escapes.with_open_end(equation) if lost.all() else equation)
    if lost.any() and not lost.all():
        opened = solved(escapes.with_open_end(equation))
        values = np.where(along(lost, -values.ndim), opened, values)
    block.refuse(
        ~np.isfinite(values),
        ProblemError,
        "Some mass is trapped for ever, or for longer than floats can express. Add noise, a loss "
        "or an absorbing wall that it can get to, or give times.",
    )
    return values
