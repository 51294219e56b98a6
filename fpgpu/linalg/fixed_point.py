"""Anderson (1965) acceleration of a fixed-point iteration, for many members at once."""

import numpy as np

from fpgpu.arrays import Array, typed

_RIDGE = 1e-12  # Keeps the least-squares problem regular once its columns agree


class Anderson:
    """Mixes the last `depth` images of x ↦ g(x) so that the same mix of residuals is least."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._images: list[Array] = []  # Differences of successive ones
        self._residuals: list[Array] = []
        self._last: tuple[Array, Array] | None = None

    def take(self, rows: Array) -> None:
        """Go on with only some members."""
        for each in (self._images, self._residuals):
            each[:] = [values[rows] for values in each]
        self._last = self._last and (self._last[0][rows], self._last[1][rows])

    def next(self, x: Array, image: Array, weights: Array | None = None) -> Array:
        """The next x, from the last and its image: (member, value). `weights` scale errors."""
        residual, last = image - x, self._last
        self._last = image, residual
        if last is None:
            return image
        self._images = [*self._images, image - last[0]][-self._depth :]
        self._residuals = [*self._residuals, residual - last[1]][-self._depth :]
        columns = np.stack(self._residuals, axis=1)
        if weights is not None:
            columns, residual = columns * weights[:, None], residual * weights
        gram = np.asarray(
            np.stack([np.vecdot(columns, columns[:, [k]]) for k in range(columns.shape[1])], 1)
        )
        sizes = np.sqrt(np.diagonal(gram, 0, 1, 2)) + 1e-150
        gram = gram / sizes[:, None] / sizes[..., None] + _RIDGE * np.eye(columns.shape[1])
        pulls = np.asarray(np.vecdot(columns, residual[:, None])) / sizes
        mix = np.nan_to_num(np.linalg.solve(gram, pulls[..., None])[..., 0] / sizes)
        return typed(image - sum(mix[:, [k]] * each for k, each in enumerate(self._images)))
