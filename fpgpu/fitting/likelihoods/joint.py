"""The sum of several likelihoods: of several sets of data, or of the levels of a factor."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.fitting.likelihoods.base import OBSERVATION, Bounds, Likelihood
from fpgpu.fitting.likelihoods.discretization import RowGroup
from fpgpu.fitting.likelihoods.interpolation import distinct_rows
from fpgpu.fitting.likelihoods.members import Points, size_of
from fpgpu.model.problem import Problem
from fpgpu.storage.fits import Panel


class Part(NamedTuple):
    """`names` gives the fit's name for each parameter that the part's own likelihood reads."""

    likelihood: Likelihood
    names: dict[str, str]
    title: str

    def own(self, points: Points) -> Points:
        """The points as it knows them."""
        return {name: points[each] for name, each in self.names.items()}


class JointLikelihood(Likelihood):
    """Its terms are those of all parts, in the order of their observations."""

    def __init__(self, parts: list[Part]) -> None:
        first = parts[0].likelihood
        super().__init__(first.sets, first.solver)
        self._parts = parts
        self.reference = first.reference
        self.hint = max((each.likelihood.hint for each in parts), key=len)
        self.cautions = list(dict.fromkeys(a for each in parts for a in each.likelihood.cautions))
        observations = [each.likelihood.columns[OBSERVATION] for each in parts]
        self.columns = {OBSERVATION: np.sort(np.concatenate(observations))}

    def row_groups(self, anchors: Points) -> Iterator[RowGroup]:
        for part in self._parts:
            observations = part.likelihood.columns[OBSERVATION]
            places = np.searchsorted(self.columns[OBSERVATION], observations)
            for group in part.likelihood.row_groups(part.own(anchors)):
                group.places = places[group.rows]
                group.renamed = part.names
                yield group

    def gaussian_approximation(self) -> Callable[[Points], Array] | None:
        known = [(a, b) for a in self._parts if (b := a.likelihood.gaussian_approximation())]
        if not known:
            return None
        return lambda points: np.hstack([logs(part.own(points)) for part, logs in known])

    def groups(self, points: Points) -> Array:
        count = size_of(points)
        labels = [
            each.likelihood.groups(each.own(points)) + np.zeros(count) for each in self._parts
        ]
        return distinct_rows({str(at): each for at, each in enumerate(labels)}, count)[1]

    def narrowed(self, bounds: Bounds) -> Bounds:
        for likelihood, names, _ in self._parts:
            own = likelihood.narrowed({name: bounds[each] for name, each in names.items()})
            bounds = bounds | {names[name]: pair for name, pair in own.items()}
        return bounds

    def check_fitted(self, fitted: Problem) -> None:
        for part in self._parts:
            part.likelihood.check_fitted(fitted)

    def panels(self, point: Points, most: int) -> Iterator[Panel]:
        for part in self._parts[: 2 * most]:
            for panel in part.likelihood.panels(part.own(point), max(most // len(self._parts), 1)):
                yield dataclasses.replace(panel, title=f"{part.title}: {panel.title}")
