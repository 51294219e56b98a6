"""The backward equation on the nodes of the stencil, which is linear and so has a transpose."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.grid.axes import Grid
from fpgpu.grid.nodes import Nodes
from fpgpu.job.context import Context
from fpgpu.solvers.at_rest import escapes
from fpgpu.solvers.at_rest.stationary import refuse_outrun
from fpgpu.solvers.backward import window
from fpgpu.solvers.backward.payoffs import Payoffs
from fpgpu.solvers.backward.system import System
from fpgpu.solvers.explicit.at_rest import Solver
from fpgpu.stencil.equation import NodalEquation
from fpgpu.stencil.fields import node_axes


def with_margins(equation: NodalEquation, has_horizon: bool) -> NodalEquation:
    """As `window.with_margins`, with the same nodes inside."""
    if not equation.problem.unbounded:
        return equation
    base = equation.base
    wide = window.with_margins(base, is_gentle=True)
    if not has_horizon and escapes.may_never_return(wide).all():
        wide = escapes.with_open_end(wide)
    nodes = Grid(tuple(map(Nodes.across, node_axes(equation), wide.grid.axes)))
    return NodalEquation(equation.problem, nodes, equation.block, equation.scheme)


def until_exit(context: Context, equation: Equation, payoffs: Payoffs) -> Array:
    """As that on cells."""
    assert isinstance(equation, NodalEquation)
    refuse_outrun(equation)
    members = len(equation.block)
    values = []
    for row in range(members):
        context.report_progress()
        member = equation.member(row)
        pay = System(context.backend, member, payoffs).linear().source
        solver = Solver(context, member)
        nothing = np.zeros((1, *member.grid.shape))
        values.append(nothing if pay is None else solver.solve(pay, transpose=True))
        equation.seconds += solver.seconds / members
        equation.missed = np.maximum(equation.missed, np.max(member.missed))
    return np.concatenate(values)
