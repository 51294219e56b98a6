"""The transposed resolvent (shift − Lᵀ)⁻¹, which is that of the backward equation. On the host.

It eliminates the forward generator's own rates, with the same pivots. So it is the exact adjoint,
and keeps tiny values to their own digits.
"""

from functools import partial

import numpy as np

from fpgpu.arrays import Array
from fpgpu.flux.generator import Generator
from fpgpu.linalg.chains import Chain, can_factor
from fpgpu.linalg.kernels import Kernels
from fpgpu.linalg.landings import Solve, directly, with_landings
from fpgpu.linalg.sparse_direct import Trapped


def adjoint(kernels: Kernels, generator: Generator, shift: float, uses: int = 1) -> Solve:
    """The solver for about so many `uses`. It may overwrite its argument."""
    factor = partial(_factor_stencil, kernels)
    return with_landings(kernels, generator.shifted(shift), factor, uses, transpose=True)


def _factor_stencil(kernels: Kernels, stencil: Generator) -> Solve:
    if len(stencil.up) > 1:
        return directly(kernels, stencil, transpose=True)
    solve = kernels.transposed_tridiagonal(stencil)
    return lambda rhs, guess=None: solve(rhs)


def decays(generator: Generator) -> Array:
    """Whether all of each member's modes do, if its loss may be negative.

    They do just if the mean time until mass is sunk comes out positive from every cell (Berman and
    Plemmons, Nonnegative Matrices in the Mathematical Sciences, 1994, chapter 6).
    """
    members = len(generator.sink)
    ones = np.ones((members, generator.sink[0].size))
    if len(generator.up) == 1 and generator.final_sink is None:
        times = adjoint(Kernels(ones.dtype), generator, 0.0)(ones)
    elif not (generator.transfers or can_factor(generator.sink.shape[1:])):
        try:
            times = directly(Kernels(ones.dtype), generator, True)(
                ones.reshape(generator.sink.shape)
            )
        except Trapped:
            return np.zeros(members, bool)
        times = times.reshape(members, -1)
    else:
        chains = (Chain.of(generator.member(row)) for row in range(members))
        times = np.vstack([chain.inverse(0.0)(ones[:1], "T") for chain in chains])
    return np.asarray(((times > 0) & (times < np.inf)).all(axis=1))
