"""The density at rest, for one block of members."""

import numpy as np

from fpgpu.arrays import Array, at
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import coefficients_given, unsampled
from fpgpu.errors import ProblemError
from fpgpu.flux.chang_cooper import currents
from fpgpu.grid.axes import ADDED, Grid
from fpgpu.grid.moments import marginal
from fpgpu.model.problem import Problem
from fpgpu.results.solution import Solution
from fpgpu.storage.header import Variable
from fpgpu.tasks import comparison
from fpgpu.tasks.base import Task
from fpgpu.tasks.closed import closed_state, leaks, recirculating
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields
from fpgpu.tasks.integration import (
    DENSITY_NUMBERS,
    density_fields,
    density_variables,
    effort,
    flows,
    stationary,
    supply,
)
from fpgpu.tasks.job import SOLVING_OPTIONS, Job
from fpgpu.tasks.settling import settled

# Flows are followed relative to their own size down to this share of the source.
_RAREST = 1e-100
_NET_SHARE = 1e-7  # The same for the net flow of a wall that feeds, which rounding swamps sooner
_NEARLY_BALANCED = 1e-2  # A current below this share of its scale is measured against that.
# A pilot keeps wells in the window that lie within this depth of the deepest, plus this share of
# the barriers between them, by giving them this share of the accuracy as mass.
_RIVAL_DEPTH, _RIVAL_ERROR, _RIVAL_SHARE = 30, 0.02, 1e-5
# A window of this many scales was opened for a heavy tail. There a moment diverges if the outer
# tenth of the cells holds this share of it.
_HEAVY_WINDOW, _STILL_GROWING = 1e5, 0.02


class SteadyTask(Task):
    """The density at rest."""

    name, options, result = "steady_state", SOLVING_OPTIONS, Solution
    numbers = (*DENSITY_NUMBERS, "net_current")

    def check(self, problem: Problem, grid: Grid) -> None:
        super().check(problem, grid)
        if problem.state_names and problem.initial is None and not problem.is_fed:
            raise ProblemError(
                "This equation depends on its density, so its steady state depends on the start. "
                "Give initial, such as fp.Gaussian(1, 0.2)."
            )

    def check_members(self, job: Job, equation: Equation) -> None:
        refuse_unbalanced(equation)

    def variables(self, job: Job) -> dict[str, Variable]:
        return density_variables(job)

    def solve(self, job: Job, context: Context, equation: Equation) -> Fields:
        fields = _at_rest(job, context, equation)
        fields |= density_fields(context, equation, fields["density"])
        if job.problem.unbounded:
            _mark_infinite_moments(fields, equation.grid)
        if (
            job.accuracy
            and not (job.problem.is_fed or job.problem.state_names)
            and any(wall.periodic for wall in job.grid.walls)
        ):
            fields |= _net_currents(equation, fields)
        return fields

    def distances(self, job: Job, fine: Fields, coarse: Fields) -> list[Array]:
        found = [comparison.worst(comparison.moment_errors(fine, coarse))]
        if "flow_floor" in fine:
            names = ("absorbed", "lost", "added")
            floor = np.where(fine["least_density"] < 0, np.inf, fine["flow_floor"])
            found += [
                comparison.relative(
                    fine[name], coarse[name], floor.reshape(-1, *[1] * (fine[name].ndim - 1))
                )
                for name in names
            ]
        if "net_current" in fine:
            floor = _NEARLY_BALANCED * fine["current_scale"]
            found.append(comparison.relative(fine["net_current"], coarse["net_current"], floor))
        return found

    def expected_gain(self, job: Job, coarse: Equation, fields: Fields) -> Array | float:
        if coarse.grid.ndim == 1 and not (
            job.problem.is_fed or job.problem.has_exit or coarse.grid.axes[0].periodic
        ):
            return comparison.SECOND_ORDER  # With no flux, the scheme adds no diffusion.
        density = fields["density"][:, None]
        return comparison.peclet_gain(
            coefficients_given(coarse, np.zeros(1), density), coarse.grid, density
        )

    def unseen_error(self, job: Job, equation: Equation) -> Array | float:
        return unsampled(equation, np.zeros(1))

    def occupation(self, job: Job, context: Context, equation: Equation) -> Array:
        masses = _at_rest(job, context, equation)["density"] * equation.grid.volumes
        if equation.grid.ndim == 1 and not (job.problem.is_fed or job.problem.state_names):
            masses = masses + _rival_wells(equation) * job.goal * _RIVAL_SHARE
        return np.asarray(masses[:, None])

    def unconfined(self) -> str:
        return (
            "There is no steady state: the density does not decay toward infinity fast enough to "
            "have a finite mass. Follow a start with solve, or give the domain a wall."
        )


def _rival_wells(equation: Equation) -> Array:
    """The bottoms of wells that may be as deep as the deepest, given the error of coarse cells."""
    found, (axis,) = equation.coefficients(), equation.grid.axes
    rises = np.nan_to_num(np.asarray(found.velocity[0][0] * axis.spacing / found.diffusion[0][0]))
    rises = np.clip(rises, -1e100, 1e100)
    rises[:, [0, -1]] = 1e-100, -1e-100
    marks = np.zeros((len(rises), axis.cells), bool)
    for row, each in zip(marks, rises, strict=True):
        peaks = np.flatnonzero((each[:-1] > 0) & (each[1:] <= 0))
        between = each[peaks[0] + 1 : peaks[-1] + 1]
        level, climbed = (
            np.append(0, np.cumsum(v))[peaks - peaks[0]] for v in (between, np.abs(between))
        )
        margin = _RIVAL_DEPTH + _RIVAL_ERROR * np.abs(climbed - climbed[level.argmax()])
        row[peaks] = level > level.max() - margin
    return marks


def _mark_infinite_moments(fields: Fields, grid: Grid) -> None:
    """In a window for heavy tails, a moment that still grows in the outer cells is infinite."""
    for index, axis in enumerate(grid.axes):
        stretch, outer = axis.stretch, max(axis.cells // 10, 1)
        if not (stretch and stretch.scale and axis.length > _HEAVY_WINDOW * stretch.scale):
            continue
        masses, offsets = marginal(fields["density"], grid, index), axis.centres - stretch.centre
        column = (slice(None), index)[: grid.ndim]
        for name, power in (("mean", 1), ("variance", 2)):
            terms = np.abs(masses * offsets**power)
            least = _STILL_GROWING * terms.sum(axis=1)
            below, above = (
                each.sum(axis=1) > least for each in (terms[:, :outer], terms[:, -outer:])
            )
            below, above = (
                below & (offsets[0] < -_HEAVY_WINDOW / 2 * stretch.scale),
                above & (offsets[-1] > _HEAVY_WINDOW / 2 * stretch.scale),
            )
            fields[name][column] += np.where(above, np.inf, 0) + np.where(
                below, (-1) ** power * np.inf, 0
            )


def _net_currents(equation: Equation, fields: Fields) -> Fields:
    """The flux around each axis, and for scale that which noise alone carries over its barrier."""
    density = fields["density"]
    grid, found = (
        equation.grid,
        coefficients_given(equation, np.zeros(1), density[:, None]).at_step(0),
    )
    nets, scales = [], []
    if "ring_current" in fields:
        fluxes = [fields["ring_current"][:, None]]
    else:
        fluxes = currents(found, grid, density, closed_at_rest=True)
    for index, flux in enumerate(fluxes):
        axis, position = grid.axes[index], grid.cell_axes[index]
        lowest = (marginal(density, grid, index) / axis.widths).min(axis=-1)
        scales.append(lowest * found.diffusion[index].mean(axis=grid.cell_axes) / axis.length)
        section = flux[at(position, 0)]
        nets.append(np.vecdot(section, grid.axes[1 - index].widths) if grid.ndim > 1 else section)
    return {"net_current": np.stack(nets, axis=1), "current_scale": np.stack(scales, axis=1)}


def refuse_unbalanced(equation: Equation) -> None:
    """Raise for members that have a source and no sink, or the reverse."""
    if not equation.problem.is_fed:
        equation.block.refuse(
            leaks(equation),
            ProblemError,
            "There is no steady state: absorbing walls or a loss drain all mass, and no source "
            "replaces it. Add a source, or ask for first_passage or relaxation_rates.",
        )
    else:
        equation.block.refuse(
            ~leaks(equation) & (not equation.problem.state_names),
            ProblemError,
            "There is no single steady state: with a source and no sink the mass either grows for "
            "ever or depends on the start. Add a loss or an absorbing wall, or remove the source.",
        )


def _at_rest(job: Job, context: Context, equation: Equation) -> Fields:
    refuse_unbalanced(equation)
    problem, grid = equation.problem, equation.grid
    if problem.state_names:
        trajectory, coefficients = settled(job, context, equation)
    elif problem.is_fed:
        coefficients = equation.coefficients()
        source = coefficients.source
        trajectory = stationary(job, context, equation, None if source is None else source[0])
    elif problem.has_exit:
        trajectory = recirculating(job, context, equation)
    else:
        nothing = flows(np.zeros((1, grid.flows))) | {
            "mass_error": np.zeros(1),
            "direct": np.zeros(1),
        }
        return nothing | {"outflow": nothing["absorbed"]} | closed_state(job, context, equation)
    totals = trajectory.totals[:, 0]
    fields = (
        effort(trajectory) | flows(totals) | {"density": trajectory.masses[:, 0] / grid.volumes}
    )
    fed = supply(grid, coefficients) if problem.is_fed else np.abs(totals[:, ADDED])
    imbalance = np.abs(totals[:, :ADDED].sum(axis=1) - totals[:, ADDED])
    if problem.is_fed or problem.has_exit:
        fields["flow_floor"] = fed * (
            _NET_SHARE if any(w.feeds and w.leaks for w in grid.walls) else _RAREST
        )
    return fields | {
        "outflow": fields["absorbed"],
        "mass_error": imbalance / np.maximum(fed, 1e-300),
    }
