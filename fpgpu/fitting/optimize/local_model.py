"""The log densities near a peak, where each group of rows reads only a few of many parameters.

Second differences in n parameters take n² points. A group that reads k of them has only k² of its
own, and its rows' parabolas through those serve for all the others.
"""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.likelihoods.discretization import RowGroup
from fpgpu.fitting.optimize.search import Peak
from fpgpu.fitting.optimize.trust_region import Objective
from fpgpu.fitting.optimize.unit_cube import UnitCube

_WORTH_A_MODEL = 2  # Free: so many times a group's own parameters
_NO_LENGTH = 1e-9  # Free: of the longest step


def near_peak(cube: UnitCube, peak: Peak, steps: Array) -> Objective:
    """The objective, for moves by one or two of the `steps`."""
    groups = peak.discretization.groups
    if any(len(steps) < _WORTH_A_MODEL * len(each.renamed or cube.names) for each in groups):
        return cube.objective(peak.discretization)
    point = peak.region.point
    models = [_parabolas(cube, each, point, steps) for each in groups]

    def objective(unit: Array) -> Array:
        logs = np.empty((len(unit), len(peak.region.logs)))
        for group, model in zip(groups, models, strict=True):
            logs[:, group.places] = model(unit - point)
        return logs

    return objective


def _parabolas(cube: UnitCube, group: RowGroup, point: Array, steps: Array) -> Objective:
    """Of the moves from the `point`. They are fitted along the main axes of the steps' shadows."""
    assert group.renamed
    _, lengths, axes = np.linalg.svd(steps * np.isin(cube.names, [*group.renamed.values()]), False)
    used = lengths > _NO_LENGTH * np.abs(steps).max()
    own = lengths[used, None] * axes[used]
    (a, b) = np.triu_indices(len(own))
    unit = np.eye(len(own))
    nodes = unit[a] + unit[b] * (a != b)[:, None]
    nodes = np.vstack([np.zeros(len(own)), nodes, -nodes])

    def powers(z: Array) -> Array:
        return np.hstack([np.ones((len(z), 1)), z, z[:, a] * z[:, b]])

    weights = np.linalg.pinv(powers(nodes)) @ group(cube.points(point + nodes @ own))
    return lambda moves: powers(moves @ axes[used].T / lengths[used]) @ weights
