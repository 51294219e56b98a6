"""Which fields a job's result holds."""

import numpy as np

from fpgpu import checks
from fpgpu.errors import ProblemError
from fpgpu.model.spec import problem_to_spec
from fpgpu.storage.header import Header, Variable
from fpgpu.tasks.job import Job

KEEPS = ("all", "density", "moments")
_SMALL = ("mass", "mean", "variance", "covariance", "absorbed")


def header_for(job: Job, backend: str, keep: str = "all") -> Header:
    """What the job's result will hold."""
    grid, names = job.grid, job.problem.axes
    variables = {"warnings": Variable((), "int8"), "status": Variable((), "int8")}
    variables |= job.task.variables(job)
    if "density" in variables and keep == "all":
        dims, dtype = variables["density"]
        for name in names:
            faces = tuple(f"{dim}_edge" if dim == name else dim for dim in dims)
            variables[f"current_{name}" if grid.ndim > 1 else "current"] = Variable(faces, dtype)
    if keep == "moments":
        variables.pop("density", None)

    coords = {"t": job.times} if len(job.times) else {}
    for name, axis in zip(names, grid.axes, strict=True):
        coords |= {name: axis.centres.copy(), f"{name}_edge": axis.edges.copy()}
    used = {dim for variable in variables.values() for dim in variable.dims}
    for name, size in (("wall", 2 * grid.ndim), ("axis", grid.ndim), ("mode", job.count)):
        if name in used:
            coords[name] = np.arange(size)
    spec = problem_to_spec(job.problem)
    return Header(job.task.name, spec, job.settings(), backend, job.sweep, coords, variables)


def keep_name(given: object) -> str:
    """One of KEEPS, from a word or from a list of fields."""
    if not isinstance(given, list | tuple):
        return checks.choice("keep", given, KEEPS)
    wanted = {checks.choice("keep", each, (*KEEPS, *_SMALL, "current")) for each in given}
    if not wanted:
        raise ProblemError(f"keep is empty. Choose from: {', '.join(KEEPS)}.")
    if wanted & {"all", "current"}:
        return "all"
    return "density" if "density" in wanted else "moments"
