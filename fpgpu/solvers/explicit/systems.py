"""Any linear equation on several axes as a `LinearSystem`, and what working on one costs."""

from collections.abc import Callable

import numpy as np

from fpgpu.arrays import at
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.terms import HOST
from fpgpu.backends.base import Backend
from fpgpu.flux.banded import Banded, Flow, LinearSystem
from fpgpu.grid.axes import ADDED, LOST
from fpgpu.job.context import Context
from fpgpu.job.job import DOUBLE
from fpgpu.linalg.explicit.passes import Passes
from fpgpu.linalg.kernels import build_generator
from fpgpu.stencil.equation import NodalEquation

# Measured: in seconds on one core, an entry of the matrix in one pass,
_ENTRY = 3.5e-10
_BUILDING = 60  # Measured: and to build the matrix, in passes.
_OTHER_LOADS = 4  # Derived: what a pass reads and writes beside its diagonals


def passes_of(context: Context, equation: Equation) -> Callable[[Banded], Passes]:
    """The backend's way to multiply."""
    return context.backend.kernels(DOUBLE, equation.grid).passes


def seconds(matrix: Banded, passes: float, builds: int = 1) -> float:
    """About what so many passes take for one member. It depends on no clock, so runs repeat."""
    members = matrix.shape[0]
    entries = matrix.depths.size * (len(matrix.bands.offsets) + _OTHER_LOADS) + 4 * matrix.rest.nnz
    return float(_ENTRY * entries / members * (passes + _BUILDING * builds))


def system_of(context: Context, equation: Equation, time: float = 0.0) -> LinearSystem:
    """On the host. On plain cells it must have no transfers."""
    if isinstance(equation, NodalEquation):
        return equation.system(time)
    grid = equation.grid
    shape = (len(equation.block), *grid.shape)
    on_card = context.backend.capacity.device_bytes
    kernels = (Backend() if on_card else context.backend).kernels(DOUBLE, grid)
    own = equation.changed(sampler=HOST) if on_card else equation
    terms = own.coefficients(np.array([time])).at_step(0).map(kernels.upload)
    equation.is_rough |= own.is_rough
    generator = build_generator(kernels, grid, terms, shape[:1])
    flows = [Flow(LOST, (...,), generator.loss)] if generator.loss is not None else []
    flows += [Flow(a, (...,), b) for a, b in enumerate(generator.overshoots) if b is not None]
    given = np.zeros((shape[0], grid.flows))
    source = np.zeros(shape) if equation.problem.is_fed else None
    if source is not None and terms.source is not None:
        source += terms.source
        given[:, ADDED] = source.sum(axis=grid.cell_axes)
    for wall, (exits, feed) in enumerate(zip(generator.exits, generator.feeds, strict=True)):
        cells = at(*grid.beside(wall)[1:])
        if exits is not None:
            flows.append(Flow(wall, cells, exits))
        if source is not None and feed is not None:
            source[cells] += feed
            given[:, wall] -= (feed + 0 * source[cells]).reshape(shape[0], -1).sum(axis=1)
    return LinearSystem(Banded.of(generator, grid.volumes), source, tuple(flows), given)
