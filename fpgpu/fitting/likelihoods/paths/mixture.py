"""Paths whose parameters vary. Each keeps its values throughout, so it is averaged as a whole."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.likelihoods.discretization import DEEP_FLOOR, RowGroup
from fpgpu.fitting.likelihoods.interpolation import Interpolation
from fpgpu.fitting.likelihoods.members import Points, mixed, size_of
from fpgpu.fitting.likelihoods.reference import ReferenceProblem


class MixedPaths(RowGroup):
    """A step's term is what it adds to the likelihood of its path so far.

    `groups` give the steps' densities for fixed values, and `paths` has each step's path.
    """

    floor = DEEP_FLOOR
    averages = True

    def __init__(self, reference: ReferenceProblem, groups: list[RowGroup], paths: Array) -> None:
        super().__init__(np.arange(len(paths)), {})
        self._reference = reference
        self._groups = groups
        self._is_first = np.append(True, paths[1:] != paths[:-1])
        self._firsts = np.maximum.accumulate(self.rows * self._is_first)

    def costs(self, level: int) -> tuple[int, int]:
        return max(each.costs(level)[0] for each in self._groups), len(self.rows)

    def members(self, fineness: int) -> int:
        return len(self._reference.rule(fineness)[1])

    def read(
        self, points: Points, interpolation: Interpolation, level: int, fineness: int
    ) -> Array:
        weights = self._reference.rule(fineness)[1]
        members = self._reference.at_nodes(points, fineness)
        logs = np.empty((size_of(members), len(self.rows)))
        for group in self._groups:  # A long path needs many values, but no more starts for that.
            logs[:, group.rows] = group.on_level(members, level, (fineness + 1) // 2)
        sums = np.cumsum(logs, axis=1)
        sums -= (sums - logs)[:, self._firsts]
        so_far = mixed(sums.reshape(size_of(points), len(weights), -1), weights)
        return np.asarray(so_far - np.roll(so_far, 1, axis=1) * ~self._is_first)
