"""What a job's result holds."""

import dataclasses
from functools import cache
from typing import Any

import numpy as np

from fpgpu.job.job import Job
from fpgpu.model.options import FLOAT_NAMES
from fpgpu.model.spec import problem_to_spec
from fpgpu.quantities import declared as q
from fpgpu.quantities.quantity import AXIS, CELLS, MODE, PAIR, QUANTITY, TIME, WALL, Quantity
from fpgpu.storage.header import Header, Variable


def header_for(job: Job, backend: str) -> Header:
    """All about the job's result but its numbers."""
    request = job.request
    problem = request.user_problem
    grid = request.user_grid
    quantities = [q.WARNINGS, q.STATUS, q.REFINEMENT] + [q.ON_CPU] * (backend == "cupy")
    quantities += [q.CORRECTED, q.HIGH_ORDER] * (grid.ndim > 1)
    quantities += [q.ERROR_ESTIMATE] * job.target.measured
    own = job.task.quantities(job)
    quantities += [each for each in own if each is not q.NET_CURRENT]  # The currents show that.
    if job.target.measured:
        quantities += [q.ERRORS] + [q.WINDOW_ERROR] * problem.unbounded
    if q.DENSITY in quantities and request.keep == "all":
        quantities += q.currents(grid.ndim)
    elif q.DENSITY in quantities and request.keep == "moments":
        quantities.remove(q.DENSITY)
    timed = request.times.size > 0
    float_type = FLOAT_NAMES[job.method.dtype]
    variables, dims = _variables(tuple(quantities), problem.axes, timed, float_type)
    coords = {TIME: request.times} if timed else {}
    for name, axis, places in zip(problem.axes, grid.axes, job.task.places(job), strict=True):
        coords[name] = places.copy()
        coords[f"{name}_edge"] = axis.edges.copy()
    sizes = {WALL: len(problem.exits), AXIS: grid.ndim, PAIR: len(q.pairs(grid.ndim))}
    for name, size in (*sizes.items(), (MODE, request.modes)):
        if name in dims:
            coords[name] = np.arange(size)
    if job.target.measured:
        names = ["current" if each is q.NET_CURRENT else each.name for each in own if each.norm]
        coords[QUANTITY] = np.array(names, object)
    tables = [term.table.origin for term in job.task.terms if term.table]
    origins = (*problem.origins.values(), request.sweep.origin, *tables)
    return Header(
        job.task.name,
        problem_to_spec(problem),
        settings(job),
        backend,
        request.sweep,
        coords,
        dict(variables),
        inputs=tuple([origin.path for origin in origins if origin]),
        cautions=request.cautions,
    )


@cache
def _variables(
    quantities: tuple[Quantity, ...], axes: tuple[str, ...], timed: bool, float_type: str
) -> tuple[dict[str, Variable], set[str]]:
    """The quantities as a file holds them, and all their dimensions."""
    variables = {}
    for quantity in quantities:
        cells = [f"{a}_edge" if at == quantity.face_axis else a for at, a in enumerate(axes)]
        spelt = {TIME: [TIME] * timed, AXIS: [AXIS] * (len(axes) > 1), CELLS: cells}
        spelt[PAIR] = [PAIR] * (len(q.pairs(len(axes))) > 1)
        dims = tuple(name for dim in quantity.dims for name in spelt.get(dim, [dim]))
        variables[quantity.name] = Variable(dims, quantity.dtype or float_type)
    return variables, {dim for each in variables.values() for dim in each.dims}


def settings(job: Job) -> dict[str, Any]:
    """The options that decide the numbers, as plain data. Times and edges are coordinates."""
    request = job.request
    method = job.method
    grid = request.user_grid
    chosen: dict[str, Any] = {
        "cells": list(grid.shape),
        "cycle": method.cycle.name,
        "red_black": method.cycle.iterate and dataclasses.asdict(method.cycle.iterate),
        "dtype": FLOAT_NAMES[method.dtype],
    }
    if grid.ndim > 1:
        chosen["flux"] = method.flux
    if request.mapping:
        chosen["moving_walls"] = True
    maps = [axis.stretch for axis in grid.axes]
    if any(maps):
        chosen["stretch"] = [a and [*dataclasses.astuple(a)[:-1], [*a.graded]] for a in maps]
    options = {
        "dt": method.dt,
        "tol": job.target.tol,
        "max_dt": method.max_dt,
        "scheme": method.scheme,
        "estimate_error": job.target.measured,
        "accuracy": job.target.accuracy,
        "count": request.modes,
    }
    chosen |= {name: each for name, each in options.items() if name in job.task.options}
    return chosen | job.task.settings
