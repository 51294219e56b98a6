"""Every quantity, with the norm in which its error is measured. Import this module as `q`.

Result files store the names of those that are reported, so these names never change.
"""

from itertools import combinations

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.quantities.quantity import (
    AXIS,
    CELLS,
    MODE,
    PAIR,
    QUANTITY,
    TIME,
    WALL,
    Answer,
    Extrapolation,
    Quantity,
)

_LINEAR = Extrapolation.LINEAR
_KEEPS_SIGN = Extrapolation.KEEPS_SIGN
_VANISHING = 2.5  # Free: a current that shrinks by this factor on each level tends to zero.
_PASSED_OVER = 0.01  # Free: the share of the starts, on a line, at which a derivative may be off
_UNDERFLOW = 1e-290  # Derived: floats lose digits soon below it.
_NEARLY_BALANCED = 2e-3  # Free: any other is followed down to this share of the flow each way.


def l1_norm(density: Array, volumes: Array) -> Array:
    """∫ |density| over the last axes."""
    sizes = np.abs(density)
    if volumes.ndim > 1:
        sizes = sizes.reshape(*density.shape[: -volumes.ndim], -1)
        volumes = volumes.ravel()
    return typed(np.vecdot(sizes, volumes))


def _l1_over_mass(quantity: Quantity, fine: Answer, coarse: Answer, volumes: Array) -> Array:
    return typed(l1_norm(fine[quantity] - coarse[quantity], volumes) / fine[SIZE])


def _over_mass(quantity: Quantity, fine: Answer, coarse: Answer, volumes: Array) -> Array:
    return typed(np.abs(fine[quantity] - coarse[quantity]) / fine[SIZE])


def _over_spread(quantity: Quantity, fine: Answer, coarse: Answer, volumes: Array) -> Array:
    """The shift in the mean or in the standard deviation, over the latter."""
    spread = np.sqrt(np.abs(fine[VARIANCE]))
    if quantity is VARIANCE:
        shift = spread - np.sqrt(np.abs(coarse[VARIANCE]))
    else:
        shift = fine[quantity] - coarse[quantity]
        spread = fine.get(quantity.floor, spread)  # The variance may be infinite.
    # A density in one cell has no spread on any grid, and its L1 distance shows that.
    distances = np.where(spread > 0, np.abs(shift) / spread, 0.0)
    # Moments mean little where nearly all mass has gone, or where its signs cancel.
    weight = (fine[MASS] / fine[SIZE]) ** 2
    return typed(distances * (weight[..., None] if distances.ndim > weight.ndim else weight))


def _over_spreads(quantity: Quantity, fine: Answer, coarse: Answer, volumes: Array) -> Array:
    """The shift in the covariance, over twice the product of the standard deviations.

    That is the measure of a standard deviation's own shift, for an axis with itself.
    """
    variances = fine[VARIANCE]
    products = [variances[..., i] * variances[..., j] for i, j in pairs(variances.shape[-1])]
    product = 2 * np.sqrt(np.abs(np.stack(products, axis=-1)))
    shift = np.abs(fine[quantity] - coarse[quantity])
    shift = shift if products[1:] else shift[..., None]
    distances = np.where(product > 0, shift / product, 0.0)
    return typed(distances * ((fine[MASS] / fine[SIZE]) ** 2)[..., None])


def _relative(quantity: Quantity, fine: Answer, coarse: Answer, volumes: Array) -> Array:
    size = np.abs(fine[quantity])
    if quantity.floor in fine:
        size = np.maximum(size, fine[quantity.floor])
    return typed(np.abs(fine[quantity] - coarse[quantity]) / size)


def _unless_vanishing(quantity: Quantity, fine: Answer, coarse: Answer, volumes: Array) -> Array:
    """A net current is a difference of flows both ways, whose size is its floor.

    It is followed far below that, unless it shrinks with the cells, and so is their error alone.
    """
    size = np.abs(fine[quantity])
    vanishes = np.abs(coarse[quantity]) > _VANISHING * size
    floor = fine[quantity.floor] * np.where(vanishes, 1.0, _NEARLY_BALANCED)
    return typed(np.abs(fine[quantity] - coarse[quantity]) / np.maximum(size, floor))


def _pointwise(quantity: Quantity, fine: Answer, coarse: Answer, volumes: Array) -> Array:
    """The largest distance over the starts, each relative to its own size or its floor.

    A few starts are passed over: a derivative has none at a kink, nor a value in a corner.
    """
    floor = fine[quantity.floor]
    size = np.maximum(np.maximum(np.abs(fine[quantity]), floor), _UNDERFLOW)
    distances = np.fmax(np.abs(fine[quantity] - coarse[quantity]) / size, 0.0)
    trailing = volumes.ndim + (AXIS in quantity.dims and volumes.ndim > 1)
    distances = distances.reshape(*distances.shape[:-trailing], -1)
    judged = distances.shape[-1] * np.count_nonzero(floor != np.inf) / floor.size
    rank = -1 - int(judged * _PASSED_OVER * (volumes.ndim - (quantity is VALUE)))
    return np.partition(distances, rank)[..., rank] if rank < -1 else distances.max(axis=-1)


def _over_speed(quantity: Quantity, fine: Answer, coarse: Answer, volumes: Array) -> Array:
    """The shift in a frequency, over the size of the whole eigenvalue."""
    size = np.hypot(fine[RATES], fine[quantity])
    return typed(np.abs(fine[quantity] - coarse[quantity]) / size)


def _weighted(quantity: Quantity, fine: Answer, coarse: Answer, volumes: Array) -> Array:
    """The L1 distance of an eigenfunction, with the weights that its floor holds."""
    parts = [each for each in (quantity, IMAGINARY_PARTS[quantity]) if each in fine]
    distances = np.sqrt(sum(np.square(fine[each] - coarse[each]) for each in parts))
    return typed((distances * fine[quantity.floor]).reshape(*distances.shape[:2], -1).sum(axis=2))


def _flow(name: str, dims: tuple[str, ...]) -> Quantity:
    return Quantity(name, dims, norm=_relative, extrapolation=_KEEPS_SIGN, needs_floor=True)


# The density, and what follows from it
DENSITY = Quantity("density", (TIME, CELLS), None, _l1_over_mass, Extrapolation.LOGARITHMIC)
MASS = Quantity("mass", (TIME,), norm=_over_mass, extrapolation=_KEEPS_SIGN)
MEAN = Quantity("mean", (TIME, AXIS), norm=_over_spread, extrapolation=_LINEAR)
VARIANCE = Quantity("variance", (TIME, AXIS), norm=_over_spread, extrapolation=_KEEPS_SIGN)
COVARIANCE = Quantity("covariance", (TIME, PAIR), norm=_over_spreads, extrapolation=_LINEAR)
WALL_MASS = Quantity("wall_mass", (TIME, WALL), extrapolation=_KEEPS_SIGN)
CURRENT = Quantity("current", (TIME, CELLS), None, extrapolation=_LINEAR, face_axis=0)
CURRENT_X = Quantity("current_x", (TIME, CELLS), None, extrapolation=_LINEAR, face_axis=0)
CURRENT_Y = Quantity("current_y", (TIME, CELLS), None, extrapolation=_LINEAR, face_axis=1)
CURRENT_Z = Quantity("current_z", (TIME, CELLS), None, extrapolation=_LINEAR, face_axis=2)
CURRENTS = (CURRENT, CURRENT_X, CURRENT_Y, CURRENT_Z)

# The flows: totals over time, and rates at rest
ABSORBED = _flow("absorbed", (TIME, WALL))
LOST = _flow("lost", (TIME,))
ADDED = _flow("added", (TIME,))
OUTFLOW = _flow("outflow", (TIME, WALL))
# Around each periodic axis, at rest
NET_CURRENT = Quantity(
    "net_current", (AXIS,), norm=_unless_vanishing, extrapolation=_KEEPS_SIGN, needs_floor=True
)

# Exits and modes
PROBABILITY = _flow("probability", (WALL,))
MEAN_TIME = Quantity("mean_time", norm=_relative, extrapolation=_KEEPS_SIGN)
RATES = Quantity("rates", (MODE,), norm=_relative, extrapolation=_KEEPS_SIGN)

FREQUENCIES = Quantity("frequencies", (MODE,), norm=_over_speed, extrapolation=_LINEAR)
# The right and the left eigenfunctions. Files hold no complex numbers.
MODE_DENSITY = Quantity("density", (MODE, CELLS), norm=_weighted, extrapolation=_LINEAR)
OBSERVABLE = Quantity("observable", (MODE, CELLS), norm=_weighted, extrapolation=_LINEAR)
IMAGINARY_PARTS = {
    each: Quantity(f"{each.name}_imag", each.dims, extrapolation=_LINEAR)
    for each in (MODE_DENSITY, OBSERVABLE)
}

# The backward equation. These are on the reported cells on every level, as eigenfunctions are.
VALUE = Quantity("value", (TIME, CELLS), norm=_pointwise, extrapolation=Extrapolation.RELATIVE)
SLOPE = Quantity("slope", (TIME, CELLS, AXIS), norm=_pointwise, extrapolation=_LINEAR)
CURVATURE = Quantity("curvature", (TIME, CELLS, AXIS), norm=_pointwise, extrapolation=_LINEAR)
WALL_VALUE = Quantity("wall_value", (WALL,))  # Where it is known to be the exit's payoff
DERIVATIVES = (VALUE, SLOPE, CURVATURE)

MOMENTS = (MASS, MEAN, VARIANCE)
FLOWS = (ABSORBED, LOST, ADDED, OUTFLOW, NET_CURRENT)
JUDGED = (DENSITY, *MOMENTS, COVARIANCE, PROBABILITY, *FLOWS, MEAN_TIME, RATES)
_OTHERS = (FREQUENCIES, MODE_DENSITY, OBSERVABLE, *DERIVATIVES)  # No earlier release has these.

# How an answer was reached, and how far it can be trusted. One that is left out is zero.
WARNINGS = Quantity("warnings", dtype="int8")
STATUS = Quantity("status", dtype="int8")
REFINEMENT = Quantity("refinement", dtype="int8")
CORRECTED = Quantity("corrected", dtype="int8")
HIGH_ORDER = Quantity("high_order", dtype="int8")
ERROR_ESTIMATE = Quantity("error_estimate")
MOMENT_ERROR = Quantity("moment_error")
FLOW_ERROR = Quantity("flow_error")
ERRORS = Quantity("errors", (QUANTITY,))  # Of each quantity that the task reports and judges
WINDOW_ERROR = Quantity("window_error")  # The largest that an infinite domain's window causes
MASS_ERROR = Quantity("mass_error")
LEAST_DENSITY = Quantity("least_density")
CELL_MEANS = Quantity("cell_means", (TIME,), "int8")
TAIL_FLOOR = Quantity("tail_floor", (TIME,))
STEPS = Quantity("steps", dtype="int64")
CYCLES = Quantity("cycles", dtype="int64")
DIRECT = Quantity("direct", dtype="int8")
ON_CPU = Quantity("on_cpu", dtype="int8")  # In a result from a card: see `on_cpu.Work`.

# What one level tells the estimate of its error, or the next level. None of this is reported.
SIZE = Quantity("size", (TIME,))  # The mass that errors are measured against
MOST_MASS = Quantity("most_mass")  # At any time
OCCUPATION = Quantity("occupation", (CELLS,))  # The density, if the task reports none
RESCALED = Quantity("rescaled")  # The share by which the density was scaled to its mass
CONVERGENCE_FACTOR = Quantity("convergence_factor")  # If the Péclet numbers do not decide it
UNSEEN_ERROR = Quantity("unseen_error")  # An error that two levels may share
IS_CRAMPED = Quantity("is_cramped", dtype="bool")  # Whether the window is too small
STOPPED_EARLY = Quantity("stopped_early", dtype="bool")  # To try a frame that follows the mass
RESAMPLING_ERROR = Quantity("resampling_error")  # Of the density, on its way out of a frame
TIME_TAIL_FLOOR = Quantity("time_tail_floor", (TIME,))  # From the integrator alone
NEXT_WORK = Quantity("next_work")  # The updates of each cell on the next level, if more than one
SETTLING = Quantity("settling")  # The distances from the last density, at the start and ...
SETTLING_TIMES = Quantity("settling_times")  # ... at these times, which fall about fourfold
TIME_GRID = Quantity("time_grid", dtype="object")  # The steps that each member took
PACE = Quantity("pace")  # Of the steps of high order
PACING = Quantity("pacing", dtype="object")  # What lays those steps out, on every level
TRIES = Quantity("tries", dtype="int64")  # How many failed before the series succeeded
PSEUDO_STEP = Quantity("pseudo_step")  # The length of the steps that found a state at rest


def judged(answer: Answer) -> list[Quantity]:
    """The quantities whose error is measured. A density comes first."""
    return [a for a in (*JUDGED, *_OTHERS) if (a.floor if a.needs_floor else a) in answer]


def currents(ndim: int) -> tuple[Quantity, ...]:
    """The flux along each axis."""
    return CURRENTS[1 : 1 + ndim] if ndim > 1 else CURRENTS[:1]


def pairs(ndim: int) -> list[tuple[int, int]]:
    """The pairs of axes, in the order of their covariances."""
    return list(combinations(range(ndim), 2))
