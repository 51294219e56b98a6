"""The work on a coefficient's samples that a backend may do in its own way."""

import numpy as np

from fpgpu.arrays import Array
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

        With the logarithmic mean (a − b)/log(a/b) of D on a face, Chang–Cooper is exact for a
        linear D, also one that vanishes at a wall.
        """
        if diffusion.shape[-1] == 1:
            return drift, diffusion
        below = diffusion[..., :-1]
        above = diffusion[..., 1:]
        low = np.minimum(below, above)
        rise = above - below
        gap = np.abs(rise)
        with np.errstate(all="ignore"):
            mean = np.where(gap > 0, gap / np.log1p(gap / low), low)
        rise *= slope_share / axis.spacing
        return drift - rise, mean
