"""The work on a coefficient's samples that a backend may do in its own way."""

from typing import Any

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.grid.axes import Axis
from fpgpu.model.coefficient import Coefficient, Scope


class Sampler:
    """The NumPy reference."""

    def evaluate(self, term: Coefficient, scope: Scope, ndim: int) -> Array:
        """A term's values, with `ndim` axes."""
        return term(scope, ndim)

    def faces(
        self, drift: Array, diffusion: Array, slope_share: float, axis: Axis
    ) -> tuple[Array, Array]:
        """Velocity and diffusion, from the drift on the faces and D on the nodes of the last axis.

        With the logarithmic mean of D on a face, Chang–Cooper is exact for a
        linear D, also one that vanishes at a wall.
        """
        if diffusion.shape[-1] == 1:
            return drift, diffusion
        below = diffusion[..., :-1]
        above = diffusion[..., 1:]
        return drift - (above - below) * (slope_share / axis.spacing), logarithmic_mean(
            below, above
        )


def logarithmic_mean(a: Array, b: Array, xp: Any = np) -> Array:
    """(a − b)/log(a/b), for numbers that are not negative."""
    low = xp.minimum(a, b)
    gap = xp.abs(a - b)
    with np.errstate(all="ignore"):
        return typed(xp.where(gap > 0, gap / xp.log1p(gap / low), low))
