"""The catalogue of what results hold, and the fields that follow from a density."""

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.model import checks
from fpgpu.model.problem import AXES
from fpgpu.model.spec import problem_to_spec
from fpgpu.scheme import rates
from fpgpu.scheme.grid import Grid
from fpgpu.solvers.job import Job
from fpgpu.solvers.sampling import Sampler
from fpgpu.storage.header import Header, Variable

KEEPS = ("all", "density", "moments")
MOMENTS = ("mass", "mean", "variance", "covariance")
CURRENTS = ("current", "current_x", "current_y")
# Fields that need no solve, only the density
DERIVED = (*MOMENTS, "wall_mass", "least_density", *CURRENTS)
WALL_STRIP = 0.02  # The share of an axis that counts as next to a wall


def header_for(job: Job, backend: str, keep: str = "all") -> Header:
    """What the job's result will hold."""
    grid, plane = job.grid, job.grid.ndim > 1
    names = job.problem.axes
    time = ("t",) if job.task == "solve" else ()
    settings = job.settings()
    real, large = "float64", settings["dtype"]
    variables = {"warnings": Variable((), "int8"), "status": Variable((), "int8")}
    if job.task == "relaxation_rates":
        variables["rates"] = Variable(("mode",), real)
    else:
        variables |= {"cycles": Variable((), "int64"), "direct": Variable((), "int8")}
        variables["lost"] = Variable(time, real)
    if job.task == "first_passage":
        variables |= {"probability": Variable(("wall",), real), "mean_time": Variable((), real)}
    if job.task in ("solve", "steady_state"):
        moment = Variable((*time, "axis") if plane else time, real)
        variables |= {"mass": Variable(time, real), "mean": moment, "variance": moment}
        variables |= dict.fromkeys(["added", *["covariance"] * plane], Variable(time, real))
        variables |= dict.fromkeys(["absorbed", "wall_mass"], Variable((*time, "wall"), real))
        scalars = ["mass_error", "least_density", *["error_estimate"] * job.estimate_error]
        variables |= dict.fromkeys(scalars, Variable((), real))
        if time:
            variables["steps"] = Variable((), "int64")
        if keep != "moments":
            variables["density"] = Variable((*time, *names), large)
        for name in names if keep == "all" else ():
            faces = (f"{each}_edge" if each == name else each for each in names)
            variables[f"current_{name}" if plane else "current"] = Variable((*time, *faces), large)

    coords = {"t": job.times} if time else {}
    for name, axis in zip(names, grid.axes, strict=True):
        coords |= {name: axis.centres.copy(), f"{name}_edge": axis.edges.copy()}
    used = {dim for variable in variables.values() for dim in variable.dims}
    for name, size in (("wall", 2 * grid.ndim), ("axis", grid.ndim), ("mode", job.count)):
        if name in used:
            coords[name] = np.arange(size)
    spec = problem_to_spec(job.problem)
    return Header(job.task, spec, settings, backend, job.sweep, coords, variables)


def keep_name(given: object) -> str:
    """One of KEEPS, from a word or from a list of fields."""
    if isinstance(given, list | tuple):
        wanted = {
            checks.choice("keep", each, (*KEEPS, *MOMENTS, "current", "absorbed")) for each in given
        }
        if not wanted:
            raise ProblemError(f"keep is empty. Choose from: {', '.join(KEEPS)}.")
        given = (
            "all"
            if wanted & {"all", "current"}
            else "density"
            if "density" in wanted
            else "moments"
        )
    return checks.choice("keep", given, KEEPS)


def marginal(density: Array, grid: Grid, index: int) -> Array:
    """The mass in each cell of one axis."""
    if grid.ndim == 1:
        return np.asarray(density * grid.volumes)
    across = np.vecdot(density.swapaxes(-1, -1 - index), grid.axes[1 - index].widths)
    return np.asarray(across * grid.axes[index].widths)


def summaries(density: Array, grid: Grid) -> dict[str, Array]:
    """Moments, the mass beside each wall, and the least value. The first axis is the member."""
    means, variances, strips, offsets = [], [], [], []
    for index, axis in enumerate(grid.axes):
        masses = marginal(density, grid, index)
        mass = masses.sum(axis=-1)
        with np.errstate(all="ignore"):  # With no mass left, the moments are NaN.
            means.append(np.vecdot(masses, axis.centres) / mass)
            offsets.append(axis.centres - means[-1][..., None])
            variances.append(np.vecdot(masses, np.square(offsets[-1])) / mass)
        for distance in (axis.edges - axis.edges[0], axis.edges[-1] - axis.edges):
            inside = np.abs(np.diff(np.minimum(distance, WALL_STRIP * axis.length)))
            strips.append(np.vecdot(masses, inside / axis.widths))

    fields = {"mass": mass, "wall_mass": np.stack(strips, axis=-1)}
    fields["least_density"] = density.reshape(len(density), -1).min(axis=1).astype(float)
    if grid.ndim == 1:
        return fields | {"mean": means[0], "variance": variances[0]}
    weighted_x, weighted_y = (
        offset * axis.widths for offset, axis in zip(offsets, grid.axes, strict=True)
    )
    with np.errstate(all="ignore"):
        fields["covariance"] = (
            np.vecdot(np.vecdot(density, weighted_y[..., None, :]), weighted_x) / mass
        )
    return fields | {"mean": np.stack(means, axis=-1), "variance": np.stack(variances, axis=-1)}


def currents(sampler: Sampler, times: Array, density: Array) -> dict[str, Array]:
    """The flux through the faces, for densities shaped (member, [time,] *cells)."""
    grid = sampler.grid
    # The start needs no coefficients, so they may be singular at t = 0.
    when = np.maximum(times, 1e-14 * times[-1]) if len(times) else np.zeros(1)
    coefficients = sampler.coefficients(when).map(lambda values: values.swapaxes(0, 1))
    fluxes = rates.currents(coefficients, grid, density if len(times) else density[:, None])
    names = ["current"] if grid.ndim == 1 else [f"current_{name}" for name in AXES]
    return {
        name: flux if len(times) else flux[:, 0] for name, flux in zip(names, fluxes, strict=True)
    }
