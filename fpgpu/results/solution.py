"""A density over time or at rest."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgpu import checks, limits
from fpgpu.arrays import Array, FloatArray, IntArray
from fpgpu.assembly.currents import currents
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.feedback import with_typical_state
from fpgpu.assembly.terms import SpatialScheme
from fpgpu.errors import AccuracyWarning, ProblemError, public, warn
from fpgpu.job.parts import DEFAULT_ACCURACY
from fpgpu.model.coefficient import CoefficientLike, coefficient
from fpgpu.model.domain import AXES, infinity, pairs_of
from fpgpu.model.problem import Problem
from fpgpu.model.spec import has_callable_term, problem_from_spec
from fpgpu.quantities import declared as q
from fpgpu.quantities.flags import Flag
from fpgpu.results.base import Field, OnCells
from fpgpu.results.expectation import Densities, Expectation, expectation
from fpgpu.results.law.laws import Laws
from fpgpu.results.law.start import EarlierDensity
from fpgpu.results.marginal import marginal_of
from fpgpu.storage.header import Status

CURRENTS = tuple(each.name for each in q.CURRENTS)
_PIECE = 2**18  # Free: values of the density to work on at once
# Free: currents wait until they are asked for. A user may change the density in place before that,
# so it is copied when it is first handed out, unless it has more bytes than this.
_LARGEST_COPY = 2**28
_EXPECTATION_ERROR = 1e-2  # Free: an expectation warns above this error,
_CYCLE_NOISE = 10  # Free: or if it is below so many of a cycle's tolerances.
_MOSTLY = 0.5  # Free: it also warns if this share of it comes from below `tail_floor`.


class Solution(OnCells):
    """A density over time or at rest. At rest, the arrays have no t axis.

    Attributes
    ----------
    mass : ndarray, (*sweep, t)
        The mass inside the domain.
    mean, variance : ndarray, (*sweep, t), on several axes (*sweep, t, axis)
        Moments of the mass that is inside, so conditional on survival.
    absorbed : ndarray, (*sweep, t, wall)
        Mass taken so far by each of `walls`: two on each axis, then the regions. At rest, its rate.
    outflow : ndarray, shaped like `absorbed`
        The rate at which each wall takes mass. From a start of mass 1 that is the density of the
        times at which it leaves by that wall.
    lost, added : ndarray, (*sweep, t)
        Mass taken so far by the loss, and given by the source. At rest, their rates.
    wall_mass : ndarray, shaped like `absorbed`
        The mass within 2% of the domain's length of each wall.
    mass_error : ndarray, (*sweep)
        The relative drift that rounding left in the mass balance, before it was scaled away.
    least_density : ndarray, (*sweep)
        The smallest value of the density.
    moment_error, flow_error : ndarray, (*sweep)
        The measured error of the mean and the standard deviation, relative to the latter, and the
        relative one of `absorbed`, `lost` and `added`. They come with `error_estimate`.
    tail_floor : ndarray, (*sweep, t)
        Below this value, the far tails of a density over time are off by more than 2%.
    cell_means : ndarray, (*sweep, t)
        1 where the density holds the mean of each cell, because centre values could not carry it.
    steps, cycles : ndarray of int, (*sweep)
        Time steps, and two-level cycles over all of them. With ``scheme="auto"``, ``steps``
        counts the linear solves, or the passes over a stencil.
    direct : ndarray, (*sweep)
        On several axes, 1 where a sparse direct solve was used.
    """

    mass = Field[FloatArray]()
    mean = Field[FloatArray]()
    variance = Field[FloatArray]()
    absorbed = Field[FloatArray]()
    outflow = Field[FloatArray]()
    lost = Field[FloatArray]()
    added = Field[FloatArray]()
    wall_mass = Field[FloatArray]()
    mass_error = Field[FloatArray]()
    least_density = Field[FloatArray]()
    moment_error = Field[FloatArray]()
    flow_error = Field[FloatArray]()
    cell_means = Field[IntArray]()
    tail_floor = Field[FloatArray]()
    steps = Field[IntArray]()
    cycles = Field[IntArray]()
    direct = Field[IntArray]()
    _as_solved: Array | None = None

    @cached_property
    def density(self) -> FloatArray:
        """The values at the cell centres, (*sweep, t, x) or (*sweep, t, x, y)."""
        return self._shaped("density")

    @property
    def current(self) -> FloatArray | tuple[FloatArray, ...]:
        """The flux through the faces, (*sweep, t, x + 1). With several axes, that along each."""
        fluxes = tuple(self._shaped(each.name) for each in q.currents(self._grid.ndim))
        return fluxes if fluxes[1:] else fluxes[0]

    @property
    def covariance(self) -> FloatArray:
        """With several axes, the covariance matrix, (*sweep, t, axis, axis)."""
        across = self._shaped("covariance")
        variance = self.variance
        across = across.reshape(*variance.shape[:-1], -1)
        diagonal = np.arange(variance.shape[-1])
        matrix = np.empty((*variance.shape, len(diagonal)))
        matrix[..., diagonal, diagonal] = variance
        for at, (i, j) in enumerate(q.pairs(len(diagonal))):
            matrix[..., i, j] = matrix[..., j, i] = across[..., at]
        return matrix

    @property
    def std(self) -> FloatArray:
        """The standard deviation of the mass that is inside, shaped like `variance`."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.variance)

    @public
    def pdf(self, x: ArrayLike, *others: ArrayLike, **by_name: ArrayLike) -> FloatArray:
        """The density at any points. Like `density`, it integrates to `mass`.

        Parameters
        ----------
        x : array_like
            In the plane, give ``pdf(x, y)``. The two broadcast against each other.

        Returns
        -------
        numpy.ndarray
            Shape (*sweep, t, *x.shape). It is 0 outside the domain.

        Warns
        -----
        ResolutionWarning
            If the cells are too wide to give it to the accuracy that was asked for.

        Examples
        --------
        >>> import fpgpu as fp
        >>> rest = fp.steady_state(fp.Problem("-x", "sqrt(2)", (-8, 8)))
        >>> rest.pdf([0, 1]).round(6), rest.cdf(1).round(6), rest.quantile(0.975).round(6)
        (array([0.398942, 0.241971]), np.float64(0.841345), np.float64(1.959964))
        """
        axes = AXES[: self._grid.ndim]
        given = dict(zip(AXES, (x, *others), strict=False)) | by_name
        if set(given) != set(axes) or 1 + len(others) + len(by_name) != len(axes):
            raise ProblemError(
                f"This density takes one array for each axis: pdf({', '.join(axes)})."
            )
        points = checks.together({name: checks.points(name, given[name]) for name in axes})
        return self._by_output(self._laws().pdf([each.ravel() for each in points]), points[0].shape)

    @public
    def cdf(self, x: ArrayLike) -> FloatArray:
        """The share of the mass inside that lies below each x, on a line.

        Parameters
        ----------
        x : array_like

        Returns
        -------
        numpy.ndarray
            Shape (*sweep, t, *x.shape).
        """
        points = checks.points("x", x)
        return self._by_output(self._laws().cdf(points.ravel()), points.shape)

    @public
    def quantile(self, p: ArrayLike) -> FloatArray:
        """The x below which lies the share p of the mass inside, on a line.

        Parameters
        ----------
        p : array_like
            From 0 to 1. Those two give the ends of the domain.

        Returns
        -------
        numpy.ndarray
            Shape (*sweep, t, *p.shape).
        """
        levels = checks.points("p", p)
        if ((levels < 0) | (levels > 1)).any():
            raise ProblemError(f"p is {checks.brief(p)}. Give shares from 0 to 1, as 0.95 for 95%.")
        x = self._laws().quantile(levels.ravel())
        for level, end in enumerate(pairs_of(self._header.problem["domain"])[0]):
            x[:, levels.ravel() == level] += infinity(end)
        return self._by_output(x, levels.shape)

    @public
    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> FloatArray:
        """Independent draws of the mass inside. Those of different times are no path.

        Parameters
        ----------
        n : int
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        numpy.ndarray
            Shape (*sweep, t, n), or in the plane (*sweep, t, n, 2).
        """
        laws = self._laws()
        count = checks.whole("n", n, 0, limits.DRAWS // len(laws.density))
        draws = laws.sample(count, checks.generator(seed))
        return self._by_output(draws, draws.shape[1:])

    @public
    def marginal(self, axis: str) -> "Solution":
        """The density of one coordinate.

        Parameters
        ----------
        axis : {"x", "y", "z"}

        Returns
        -------
        Solution
            On a line, whose axis is called x. What the other walls have taken counts as `lost`.
        """
        axes = AXES[: self._grid.ndim]
        index = axes.index(checks.choice("axis", axis, axes))
        if len(axes) == 1:
            return self
        return Solution(*marginal_of(self._header, self._complete(), self._grid, index))

    def _laws(self, outputs: slice | Array = slice(None)) -> Laws:
        stored = self._chunk.fields
        if "density" not in stored:
            raise ProblemError("This result holds no densities. Solve with keep='density'.")
        grid = self._grid
        members = len(self._chunk)
        times = np.ones(1) if self.t is None else self.t

        def by_row(values: Array) -> Array:
            whole = np.broadcast_to(values.reshape(len(values), -1), (members, len(times)))
            return whole[:, outputs].ravel()

        none = np.zeros(members, int)
        # On graded cells the scheme's own values carry the mass, which may be heaped inside one.
        is_plain = by_row(stored.get("refinement", none) == 0)
        of_means = by_row(stored.get("cell_means", none) > 0) | (is_plain & grid.is_graded)
        is_checked = by_row(stored["warnings"] == 0) & by_row(times[None] > 0)
        density = stored["density"].reshape(members, -1, *grid.shape)[:, outputs]
        return Laws(
            grid,
            density.reshape(-1, *grid.shape),
            by_row(stored["mass"]),
            of_means,
            is_checked & bool(self.settings.get("estimate_error")),
            self.settings.get("accuracy") or DEFAULT_ACCURACY,
        )

    def _by_output(self, values: Array, shape: tuple[int, ...]) -> FloatArray:
        shaped: FloatArray = values.reshape(np.shape(self.mass) + shape)[()]
        return shaped

    def _as_start(self, dimensions: int) -> EarlierDensity:
        if dimensions != self._grid.ndim:
            raise ProblemError(
                "initial is a solution with another number of axes. Give one on the same axes, "
                "such as its marginal."
            )
        return EarlierDensity(self._laws(slice(-1, None)), self._header.sweep)

    def __getstate__(self) -> dict[str, Any]:
        """A lambda cannot be pickled. Currents that follow from a callable never wait for it."""
        has_code = self._problem is not None and "callable" in str(self._header.problem)
        return vars(self) | ({"_problem": None} if has_code else {})

    @public
    def expectation(self, f: CoefficientLike) -> FloatArray:
        """The integral of f times the density. Mass that has left counts as zero.

        Parameters
        ----------
        f : number, str, callable or Table
            A function of x (and y), t and the parameters.

        Returns
        -------
        numpy.ndarray
            Shape (*sweep, t).

        Warns
        -----
        AccuracyWarning
            If the cells are too wide to integrate f against the density to 1%, or if the answer
            rests on a far tail that is not accurate. A tail beyond the window of an infinite domain
            is added if it follows a plain law, and the integral may then be infinite.
        """
        grid = self._grid
        header = self._header
        stored = self._chunk.fields
        spec = header.problem
        sweep = header.sweep
        density = self._flat("density")
        density = density if self.t is not None else density[:, None]
        scope: dict[str, Any] = {name: np.float64(value) for name, value in spec["params"].items()}
        if isinstance(spec["sigma"], int | float):
            scope["sigma"] = np.float64(spec["sigma"])
        if self.t is not None:
            scope["t"] = self.t[None]
        term = coefficient("f", f, [*AXES[: grid.ndim], *scope])
        ends = [infinity(end) for pair in pairs_of(spec["domain"]) for end in pair]
        open_ends = [wall for wall, end in enumerate(ends) if end in (-np.inf, np.inf)]
        goal = self.settings.get("accuracy") or DEFAULT_ACCURACY

        table = np.empty((len(Expectation._fields), *density.shape[:2]))
        size = max(_PIECE // density[0].size, 1) if term.names & set(sweep.values) else sweep.size
        for first in range(0, sweep.size, size):
            rows = slice(first, min(first + size, sweep.size))
            swept = sweep.block(rows.start, rows.stop).values
            mass, refined, means, floor = (
                stored.get(name, stored["status"] * 0)[rows].reshape(len(density[rows]), -1)
                for name in ("mass", "refinement", "cell_means", "tail_floor")
            )
            with np.errstate(all="ignore"):
                table[:, rows] = np.broadcast_arrays(
                    *expectation(
                        term,
                        scope | {name: values[:, None] for name, values in swept.items()},
                        grid,
                        Densities(
                            density[rows],
                            mass,
                            (refined > 0) & (not self._walls_move),
                            means > 0,
                            floor,
                        ),
                        open_ends,
                        goal,
                    )
                )
        self._warn_of_expectation(Expectation(*table))
        shaped: FloatArray = table[0].reshape(sweep.shape + self._flat("mass").shape[1:])[()]
        return shaped

    def _warn_of_expectation(self, found: Expectation) -> None:
        _, errors, sizes, in_tail, beyond_window = found
        later = slice(int(self.t is not None and self.t[0] == 0), None)
        # A solve that has said that its numbers are off need not say so again.
        warned = self._chunk.fields["warnings"] & ~np.int8(Flag.FEW_CELLS)
        checked = self.settings.get("estimate_error") and not warned.all()
        cycle = self.settings.get("red_black")
        cycled = (self._chunk.fields["direct"] == 0)[:, None]
        has_mass = self._flat("mass").reshape(errors.shape) != 0
        if checked and ((beyond_window > _EXPECTATION_ERROR) & has_mass)[:, later].any():
            message = (
                "This expectation rests on mass beyond the window that stands for the infinite "
                "domain. Solve with a smaller accuracy, or give accuracy and edges that reach "
                "further."
            )
        elif checked and (errors[:, later] > _EXPECTATION_ERROR).any():
            message = (
                f"The cells are too wide for this expectation: its measured error is up to "
                f"{np.nanmax(errors[:, later]):.1e}. Solve with more cells."
            )
        elif checked and (in_tail > _MOSTLY).any():
            message = (
                "This expectation rests on a far tail of the density, which may be over 2% off. "
                "Solve with accuracy=1e-5, and if that is not enough, with scheme='bdf2' and more "
                "cells too."
            )
        elif checked and cycle and (cycled & (sizes < _CYCLE_NOISE * cycle["tol"]))[:, later].any():
            message = (
                "This expectation rests on a tail that is smaller than the cycle's tolerance. "
                "Solve with cycle='exact', which keeps the relative accuracy of tails."
            )
        else:
            return
        warn(message, AccuracyWarning)

    def _flat(self, name: str) -> Array:
        chunk = self._chunk
        if "density" in chunk.fields and (chunk.currents_wait or not self._has_currents()):
            if name in CURRENTS:
                self._fill_currents()
            elif name == "density" and self._as_solved is None:
                density = chunk.fields[name]
                self._as_solved = density.copy() if density.nbytes <= _LARGEST_COPY else density
        return super()._flat(name)

    @property
    def _walls_move(self) -> bool:
        return bool(self.settings.get("moving_walls"))

    def _has_currents(self) -> bool:
        return any(name in self._chunk.fields for name in CURRENTS)

    def _equation_problem(self) -> Problem:
        if self._problem is not None:
            return self._problem
        if has_callable_term(self._header.problem):
            raise AttributeError(
                "This file has no currents, and cannot hold the callable that they follow from. "
                "Run the batch with keep='all'."
            )
        return problem_from_spec({**self._header.problem, "initial": None}, None)

    def _fill_currents(self) -> None:
        """The currents of the density as it was solved, a few members at a time."""
        stored = self._chunk.fields
        sweep = self._header.sweep
        problem = self._equation_problem()
        density = stored["density"] if self._as_solved is None else self._as_solved
        times = np.empty(0) if self.t is None else self.t
        if self._walls_move or problem.spreads:
            raise AttributeError(
                "Currents between moving walls, or of parameters that vary, must be kept. Solve "
                "with keep='all'."
            )
        wanted = stored["status"] == Status.SOLVED
        refined = stored.get("refinement", 0 * wanted) > 0
        if self._chunk.currents_wait:
            wanted &= ~refined
        elif refined.any():
            warn(
                "The currents were not kept, and those that follow from the reported density are "
                "less accurate for the members that were refined. Solve with keep='all'.",
                AccuracyWarning,
            )
        corrected = stored.get("corrected", 0 * wanted) > 0
        size = max(_PIECE // density[0].size, 1)
        for flux in (False, True):
            scheme = SpatialScheme(horizon=float(times.max(initial=0)), corrected=flux)
            members = np.flatnonzero(wanted & (corrected == flux))
            for first in range(0, len(members), size):
                block = sweep.pick(members[first : first + size])
                last = density[block.index, *[-1] * bool(len(times))] * self._grid.volumes
                with np.errstate(all="ignore"):
                    equation = Equation(problem, self._grid, block, scheme).restarted(last)
                    fluxes = currents(with_typical_state(equation), times, density[block.index])
                for quantity, values in fluxes.items():
                    if quantity.name not in stored:
                        shape = (sweep.size, *values.shape[1:])
                        stored[quantity.name] = np.full(shape, np.nan, values.dtype)
                    stored[quantity.name][block.index] = values
        self._chunk.currents_wait = False
        self._as_solved = None
