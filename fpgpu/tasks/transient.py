"""The density over time."""

import dataclasses
from functools import partial

import numpy as np

from fpgpu import limits
from fpgpu.arrays import Array
from fpgpu.assembly.currents import CURRENTS, currents, outflow_at_start
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import coefficients_given, unsampled
from fpgpu.assembly.start import discrete_start
from fpgpu.grid.axes import LOST, Grid
from fpgpu.model.options import SCHEME_ORDERS
from fpgpu.model.problem import Problem
from fpgpu.quantities.flags import Flag
from fpgpu.results.solution import Solution
from fpgpu.stepping.bdf import Trajectory
from fpgpu.stepping.breakpoints import misses_pulse
from fpgpu.stepping.control import Controlled, Goal, flow_floors, integrate_to_tolerance
from fpgpu.stepping.time_grid import TimeGrid
from fpgpu.storage.header import Variable
from fpgpu.tasks import comparison
from fpgpu.tasks.base import Task
from fpgpu.tasks.comparison import FIRST_ORDER, SECOND_ORDER
from fpgpu.tasks.context import Context
from fpgpu.tasks.fields import Fields
from fpgpu.tasks.integration import (
    DENSITY_NUMBERS,
    density_fields,
    density_variables,
    effort,
    flows,
    integrate,
)
from fpgpu.tasks.job import SOLVING_OPTIONS, Job

_REAL_DRIFT = 1e-3  # Of the mass, by rounding
# Steps that will be extrapolated are laid out to this tolerance on the coarse level, which then
# takes this share of them. That balances their error against the grid's.
_LAYOUT_TOL, _LAYOUT_SHARE = 1e-2, 5 / 16
_FEWEST_THINNED = 2  # Steps that each span must keep on the coarse level
_EARLY_SHARE = 0.25  # Of the steps. If halving must cover more, it covers all.
_MOST_SCANNED = 2**16  # Steps. More than these are short enough to compare with longer ones.
_PILOT_OUTPUTS = 16
_SKETCH_SHARES = np.array([1, 2, 4, 8, 12, 16]) / 16  # Of the run, with one step to each


class TransientTask(Task):
    """The density over time."""

    name, result, numbers = "solve", Solution, DENSITY_NUMBERS
    options = ("times", "dt", "tol", "max_dt", "scheme", *SOLVING_OPTIONS)

    def check(self, problem: Problem, grid: Grid) -> None:
        if not problem.is_fed:
            self.require_start(problem)

    def check_members(self, job: Job, equation: Equation) -> None:
        if len(later := job.times[job.times > 0]):
            later = later[:1] if job.problem.state_names else later  # The means will have changed.
            equation.coefficients(later[[0, -1]])
        equation.start  # noqa: B018  Evaluating it is the check.

    def variables(self, job: Job) -> dict[str, Variable]:
        return density_variables(job) | {"steps": Variable((), "int64")}

    def answer(self, job: Job, context: Context, equation: Equation) -> Fields:
        if job.times[0] > 0:
            return super().answer(job, context, equation)
        # The start is the user's own, so only later outputs are solved and judged.
        masses, totals, _ = discrete_start(equation, keep_mean=False)
        first = density_fields(context, equation, masses[:, None] / job.grid.volumes)
        first |= {"outflow": outflow_at_start(equation, first["density"], job.times[-1])}
        first |= flows(totals[:, None]) | {"cell_means": np.ones((1, 1), bool)}
        first |= {"tail_floor": np.zeros((1, 1))} if job.measures_tails else {}
        if len(job.times) == 1:
            return (
                dict.fromkeys(
                    [*self.variables(job), "warnings", "refinement", "corrected", "error_estimate"],
                    np.zeros(1, np.int8),
                )
                | first
            )
        later = super().answer(dataclasses.replace(job, times=job.times[1:]), context, equation)
        if any(name in later for name in CURRENTS):
            first |= currents(
                equation, job.times[:1], first["density"], job.times[-1], later.get("corrected")
            )
        del first["size"]
        least = np.minimum(first.pop("least_density"), later["least_density"])
        members = len(equation.block)
        for name, values in first.items():
            parts = [
                np.broadcast_to(each, (members, *each.shape[1:])) for each in (values, later[name])
            ]
            later[name] = np.concatenate(parts, axis=1)
        return later | {"least_density": least}

    def solve(self, job: Job, context: Context, equation: Equation) -> Fields:
        if (time_grid := job.fixed_time_grid) is None:
            trajectory, steps, mass_error, time_error, _ = controlled(job, context, equation)
        else:
            trajectory, mass_error, count = _on_level(job, context, equation, time_grid)
            steps, time_error = np.array([count]), np.zeros(1)
        masses, totals, outflow = (
            each[:, : len(job.times)] for each in trajectory.recorded.values()
        )
        in_range = masses.dtype == float or np.abs(np.log10(equation.grid.volumes)).max() < 30
        density = np.divide(masses, equation.grid.volumes, out=masses if in_range else None)
        fields = (
            density_fields(context, equation, density, trajectory.moments)
            | effort(trajectory)
            | flows(totals)
        )
        most = np.maximum(fields["size"].max(axis=1), np.abs(equation.start.mass))
        return fields | {
            "size": np.maximum(fields["size"], job.least_mass * most[:, None]),
            "most_mass": most,
            "outflow": outflow if job.problem.has_exit else np.zeros((1, *outflow.shape[1:])),
            "steps": steps,
            "mass_error": mass_error,
            "time_error": time_error,
            "warnings": (mass_error > _REAL_DRIFT) * np.int8(Flag.MASS_DRIFT),
        }

    def judged(self, job: Job, fields: Fields) -> tuple[Job, Fields]:
        if job.judged is None or job.fixed_time_grid is None:
            return job, fields
        counts = np.diff(np.cumsum(job.fixed_time_grid.counts)[job.judged], prepend=0)
        picked = {
            name: values[:, job.judged]
            for name, values in fields.items()
            if values.ndim > 1 and name != "density"
        }
        return dataclasses.replace(job, times=job.times[job.judged], counts=counts), fields | picked

    def distances(self, job: Job, fine: Fields, coarse: Fields) -> list[Array]:
        moments = comparison.worst(comparison.moment_errors(fine, coarse))
        if not (job.problem.has_exit or job.problem.loss_term or job.problem.is_fed):
            return [moments]
        ours, theirs = (
            np.dstack([each["absorbed"], each["lost"], each["added"]]) for each in (fine, coarse)
        )
        floors = flow_floors(ours, fine["most_mass"], job.goal, job.grid)
        found = [moments, comparison.relative(ours, theirs, floors)]
        if job.problem.has_exit:
            # A wall's outflow is measured against its largest, or else against its mean.
            mean = np.maximum(np.abs(ours[:, -1:]), floors)[..., :LOST] / job.times[-1]
            floors = np.maximum(np.abs(fine["outflow"]).max(axis=1, keepdims=True), mean)
            found.append(comparison.relative(fine["outflow"], coarse["outflow"], floors))
        return found

    def expected_gain(self, job: Job, coarse: Equation, fields: Fields) -> Array | float:
        if _outruns(job, coarse)[1]:
            return FIRST_ORDER
        some = np.unique([0, len(job.times) // 2, len(job.times) - 1])
        density = fields["density"][:, some]
        return comparison.peclet_gain(
            coefficients_given(coarse, job.times[some], density), coarse.grid, density
        )

    def unseen_error(self, job: Job, equation: Equation) -> Array | float:
        if equation.scheme.level == 0 and _outruns(job, equation)[0]:
            return 2.0  # The largest L1 distance that there is
        if equation.grid.ndim > 1 or not equation.grid.axes[0].periodic or job.problem.state_names:
            return unsampled(equation, job.times[-1:])
        return _damped_wave(equation, job.times)

    def cohorts(self, job: Job, context: Context, equation: Equation) -> list[tuple[Array, Job]]:
        if not job.extrapolates:
            return super().cohorts(job, context, equation)
        longest = min(job.dt or np.inf, job.max_dt or np.inf) * _step_ratio(job) * _LAYOUT_SHARE
        layout = dataclasses.replace(
            job.for_checking(automatic_steps=True),
            tol=_LAYOUT_TOL,
            max_dt=2 * longest if np.isfinite(longest) else None,
        )

        def laid_out(time_grid: TimeGrid) -> Job:
            time_grid = time_grid.with_counts(
                _step_ratio(job) * np.ceil(time_grid.counts * _LAYOUT_SHARE)
            )
            exact, grid = dataclasses.replace(job, dtype=np.dtype(float)), equation.grid
            work, budget = grid.size * time_grid.steps, limits.REFINED_WORK[grid.ndim]
            if grid.ndim > 1 and job.dt is None and 9 * _step_ratio(job) * work > budget:
                # With no finer level to extrapolate from, the steps must be good on this one.
                return dataclasses.replace(exact, most_steps=budget / grid.size)
            return dataclasses.replace(exact, time_grid=time_grid)

        found = controlled(layout, context.silent(), equation.coarsened(), graded=False)
        return [(rows, laid_out(time_grid)) for rows, time_grid in found.plans]

    def work(self, job: Job, finer: Grid, fields: Fields) -> Array | float:
        return np.asarray(
            finer.size * fields["steps"] * float(_step_ratio(job) if job.time_grid else 1)
        )

    def occupation(self, job: Job, context: Context, equation: Equation) -> Array:
        times = job.times[job.times > 0]
        if not len(times):
            return equation.start.masses[:, None]
        if len(times) > _PILOT_OUTPUTS:
            times = times[np.linspace(0, len(times) - 1, _PILOT_OUTPUTS).astype(int)]
        if job.problem.unbounded:  # The window must hold the mass between the outputs too.
            times = np.union1d(times, np.linspace(0, times[-1], _PILOT_OUTPUTS + 1)[1:])
        fields = self.solve(dataclasses.replace(job, times=times), context, equation)
        left = fields["mass"] > job.least_mass * fields["most_mass"][:, None]
        return np.asarray((fields["density"].T * left.T).T * equation.grid.volumes)

    def sketch(self, job: Job, context: Context, equation: Equation) -> tuple[Array, Array]:
        times = job.times[-1] * _SKETCH_SHARES
        time_grid = TimeGrid.fixed(times, job.times[-1])
        rough = dataclasses.replace(job, times=times, scheme="bdf1")
        return times, integrate(rough, context, equation, time_grid, len(times))[0].masses


def _step_ratio(job: Job) -> int:
    """How many times more steps each level takes, so that their error too shrinks ninefold."""
    return 9 if SCHEME_ORDERS[job.scheme] == 1 else 3


def controlled(job: Job, context: Context, equation: Equation, graded: bool = True) -> Controlled:
    run, order = partial(integrate, job, context), SCHEME_ORDERS[job.scheme]
    goal = Goal(job.tol, job.accuracy, job.max_dt, job.least_mass, job.most_steps)
    return integrate_to_tolerance(
        run, equation, job.times, order, goal, context.report_progress, graded
    )


def _on_level(
    job: Job, context: Context, equation: Equation, time_grid: TimeGrid
) -> tuple[Trajectory, Array, int]:
    """Take a plan that is laid out for level 0. Returns the mass error and the steps too."""

    def run(steps: TimeGrid) -> tuple[Trajectory, Array]:
        return integrate(
            job, context, equation, steps, int(steps.output_indices.max()) + 1, share=1.0
        )

    ratio = float(_step_ratio(job)) ** equation.scheme.level
    counts = np.round(time_grid.counts * ratio)
    if equation.scheme.level >= 0 or job.time_grid or counts.min() >= _FEWEST_THINNED:
        return *run(time_grid.with_counts(counts)), int(counts.sum())
    # Some spans have too few steps to thin. Up to the last of them, measure the steps' error by
    # halving them, and add eight times that.
    spans = int(np.flatnonzero(counts < _FEWEST_THINNED)[-1]) + 1
    early = time_grid.part(slice(spans))
    early = early if early.steps <= _EARLY_SHARE * time_grid.steps else time_grid
    (same, mass_error), (halved, _) = run(early), run(early.with_counts(2 * early.counts))
    factor = (SECOND_ORDER - 1) / (1 - 0.5 ** SCHEME_ORDERS[job.scheme])
    same.masses += factor * (same.masses - halved.masses)
    if early is time_grid:
        return same, mass_error, time_grid.steps
    counts[spans] += np.round(early.steps * ratio)
    rest = time_grid.with_counts(counts).part(slice(spans, None))
    later, mass_error = run(dataclasses.replace(rest, output_indices=rest.output_indices - spans))
    for name, values in same.recorded.items():
        setattr(later, name, np.concatenate([values, later.recorded[name]], axis=1))
    return later, mass_error, time_grid.steps


def _outruns(job: Job, equation: Equation) -> tuple[bool, bool]:
    """`forcing.misses_pulse` for the steps that the user chose."""
    terms = job.problem.forcing_terms
    if (
        not terms
        or job.time_grid
        or (time_grid := job.fixed_time_grid) is None
        or time_grid.steps > _MOST_SCANNED
    ):
        return False, False
    swept = any(term.names & set(equation.block.values) for term in terms)
    key = ("outruns", equation.block.index.tobytes() if swept else None)
    if key not in job.memo:
        job.memo[key] = misses_pulse(equation, time_grid.step_ends())
    return job.memo[key]  # type: ignore[no-any-return]


def _damped_wave(equation: Equation, times: Array) -> Array:
    """How much of the longest wave on a ring the scheme's own diffusion has wiped out.

    Two grids that both wipe it out agree on a level density. Over one turn, a wave decays by
    exp(−2π²·Σ var/T²), where a face adds the time spacing/|v| to T, and 2D·spacing/|v|³ to Σ var.
    """
    (axis,), found = equation.grid.axes, equation.coefficients(times[-1:])
    velocity, diffusion = np.broadcast_arrays(
        found.velocity[0][0], found.diffusion[0][0], axis.spacing
    )[:2]
    circulates = (velocity > 0).all(axis=1) | (velocity < 0).all(axis=1)
    speed = np.abs(velocity)
    crossing = (axis.spacing / speed)[:, 1:]
    added = comparison.added_diffusion(speed * axis.spacing, diffusion)
    true, numerical = (
        np.exp(
            -4
            * np.pi**2
            * times
            * ((crossing * (each / speed**2)[:, 1:]).sum(1) / crossing.sum(1) ** 3)[:, None]
        )
        for each in (diffusion, diffusion + added)
    )
    masses = equation.start.masses
    phase = np.exp(2j * np.pi * crossing.cumsum(axis=1) / crossing.sum(axis=1, keepdims=True))
    wave = np.nan_to_num(np.abs((masses * phase).sum(axis=1)) / np.abs(masses).sum(axis=1))
    wiped_out = np.where(numerical < true / 10, true, 0).max(axis=1)
    return np.where(circulates, wave * wiped_out, 0)
