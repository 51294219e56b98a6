"""The fields of a density on one of its axes."""

import dataclasses

import numpy as np

from fpgpu.arrays import Array, along
from fpgpu.grid.axes import Grid
from fpgpu.model.domain import AXES, pairs_of
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import AXIS, PAIR, WALL
from fpgpu.results.expectation import unit_weights
from fpgpu.results.law.space import summed_across
from fpgpu.storage.header import Chunk, Header, Variable

_POINTS = 7  # Free: of the rule that integrates values at the centres
_OF_SEVERAL_AXES = (q.COVARIANCE.name, q.CORRECTED.name, q.HIGH_ORDER.name)


def marginal_of(header: Header, chunk: Chunk, grid: Grid, index: int) -> tuple[Header, Chunk]:
    """Its axis is called x. What the other axes' walls have taken counts as lost."""
    name = AXES[index]
    own_walls = slice(2 * index, 2 * index + 2)
    renamed = {name: "x", f"{name}_edge": "x_edge"}
    others = {each + end for each in AXES for end in ("", "_edge")} - set(renamed) | {AXIS, PAIR}
    fields = {}
    variables = {}
    for key, (dims, dtype) in header.variables.items():
        values = chunk.fields[key]
        if key in (q.DENSITY.name, q.currents(grid.ndim)[index].name):
            values = _integrated(values, chunk.fields, grid, index).astype(dtype)
            key = key if key == q.DENSITY.name else q.CURRENT.name
        elif others.intersection(dims) - {AXIS} or key in _OF_SEVERAL_AXES:
            continue
        elif AXIS in dims or WALL in dims:
            values = values[..., index if AXIS in dims else own_walls]
        fields[key] = values.copy()
        variables[key] = Variable(tuple(renamed.get(d, d) for d in dims if d not in others), dtype)
    taken = chunk.fields[q.ABSORBED.name]
    fields[q.LOST.name] += taken.sum(axis=-1) - taken[..., own_walls].sum(axis=-1)

    coords = {
        renamed.get(key, key): each for key, each in header.coords.items() if key not in others
    }
    problem = {
        "drift": {"callable": f"the marginal in {name}"},  # It has no equation of its own.
        "sigma": header.problem["sigma"] if np.isscalar(header.problem["sigma"]) else "marginal",
        "domain": pairs_of(header.problem["domain"])[index],
        "params": header.problem["params"],
        "boundary": header.problem["boundary"][index],
    }
    settings = header.settings | {"cells": [grid.shape[index]]}
    if "stretch" in settings:
        settings["stretch"] = [settings["stretch"][index]]
    changes = {"coords": coords | {WALL: np.arange(2)}, "variables": variables}
    line = dataclasses.replace(header, problem=problem, settings=settings, **changes)  # type: ignore[arg-type]
    return line, Chunk(0, fields, chunk.reasons)


def _integrated(values: Array, fields: dict[str, Array], grid: Grid, index: int) -> Array:
    """By the scheme's own sum, or for refined values at the centres by a rule of high order."""
    plain = summed_across(values, grid, index, [axis.widths for axis in grid.axes])
    is_refined = along(fields.get(q.REFINEMENT.name, np.zeros(1)) > 0, -plain.ndim)
    if not is_refined.any() or min(grid.shape) < _POINTS:
        return plain
    better = summed_across(values, grid, index, [unit_weights(a, _POINTS) for a in grid.axes])
    is_smooth = is_refined & (fields[q.CELL_MEANS.name][..., None] == 0) & (better * plain > 0)
    return np.where(is_smooth, better, plain)
