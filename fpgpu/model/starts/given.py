"""What a user's `initial` is, and whether it may not be what was meant."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.model.conversion import converted
from fpgpu.model.starts.laws import FrozenLaw, Mixture
from fpgpu.model.starts.shapes import Gaussian, Shape

_FEWEST_DRAWS = 20  # Free: fewer values than these show nothing of their order.
_SMOOTH = 0.5  # Free: neighbouring values of a density correlate more than this, and draws less.


def as_start(given: Any, axes: Collection[str]) -> Any:
    """A `Shape` for what is a law, and else what `converted` gives."""
    if isinstance(given, Shape):
        return given
    if hasattr(given, "_as_start"):
        return given._as_start(len(axes))
    if hasattr(given, "pmf") and not hasattr(given, "pdf"):
        raise ProblemError("initial is a discrete law. Give draws of it, as fp.Samples(draws).")
    if hasattr(given, "cdf") and (hasattr(given, "ppf") or hasattr(given, "icdf")):
        is_normal = getattr(getattr(given, "dist", None), "name", None) == "norm"
        return Gaussian(given.mean(), given.std()) if is_normal else FrozenLaw(given)
    if hasattr(given, "pdf") and hasattr(given, "rvs"):  # A law of several variables
        return partial(_joint_pdf, given, len(axes)) if len(axes) > 1 else given.pdf
    if isinstance(given, list | tuple) and given and not _holds_values(given[0]):
        parts = [as_start(each, axes) for each in given]
        if all(isinstance(each, Shape) for each in parts):
            return Mixture(parts)
    return converted("initial", given)


def _holds_values(given: object) -> bool:
    return checks.is_number(given) or checks.is_sequence(given)


def _joint_pdf(law: Any, count: int, x: Array, y: Array, z: Any = 0.0) -> Array:
    points = np.stack(np.broadcast_arrays(*(x, y, z)[:count]), axis=-1)
    return np.reshape(law.pdf(points.reshape(-1, count)), points.shape[:-1])


def looks_like_draws(values: Array, ends: tuple[float, float]) -> bool:
    """Whether an array's values are positions in the domain, in no order."""
    if values.ndim > 1 or len(values) < _FEWEST_DRAWS or 2 * len(np.unique(values)) < len(values):
        return False
    offsets = values - values.mean()
    is_inside = ends[0] <= values.min() and values.max() <= ends[1]
    return bool(is_inside and offsets[1:] @ offsets[:-1] < _SMOOTH * (offsets @ offsets))
