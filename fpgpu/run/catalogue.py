"""Which fields a job's result holds."""

import numpy as np

from fpgpu.model.spec import problem_to_spec
from fpgpu.storage.header import Header, Variable
from fpgpu.tasks.job import Job


def header_for(job: Job, backend: str) -> Header:
    """What the job's result will hold."""
    grid, names = job.grid, job.problem.axes
    variables = dict.fromkeys(["warnings", "status", "refinement"], Variable((), "int8"))
    if grid.ndim > 1:
        variables["corrected"] = Variable((), "int8")
    if job.estimate_error:
        variables["error_estimate"] = Variable((), "float64")
    variables |= job.task.variables(job)
    if "density" in variables and job.keep == "all":
        dims, dtype = variables["density"]
        for name in names:
            faces = tuple(f"{dim}_edge" if dim == name else dim for dim in dims)
            variables[f"current_{name}" if grid.ndim > 1 else "current"] = Variable(faces, dtype)
    if job.keep == "moments":
        variables.pop("density", None)

    coords = {"t": job.times} if len(job.times) else {}
    for name, axis in zip(names, grid.axes, strict=True):
        coords |= {name: axis.centres.copy(), f"{name}_edge": axis.edges.copy()}
    used = {dim for variable in variables.values() for dim in variable.dims}
    for name, size in (("wall", 2 * grid.ndim), ("axis", grid.ndim), ("mode", job.count)):
        if name in used:
            coords[name] = np.arange(size)
    spec = problem_to_spec(job.problem)
    origins = (*job.problem.origins.values(), job.sweep.origin)
    inputs = tuple(origin.path for origin in origins if origin)
    return Header(
        job.task.name, spec, job.settings(), backend, job.sweep, coords, variables, inputs=inputs
    )
