"""Terms that depend on the density, through its local value u or through means.

Given a density, the equation is linear again, so each step is solved as ever, and keeps mass and
sign. For second order the density is extrapolated to the step's end (Ascher, Ruuth and Wetton
1995).
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.faces import noise_advice, potential_drift
from fpgpu.assembly.separable import Separable
from fpgpu.errors import ConvergenceError, ProblemError
from fpgpu.flux.coefficients import Coefficients
from fpgpu.flux.correlation import frozen_at
from fpgpu.limits import LINE

State = Mapping[str, Array]  # u as (time, member, cell), and each mean as (time, member, 1, ...)
LEAST_DENSITY = 1e-100  # Free: so that log(u) and negative powers stay finite
NUDGE = 1e-7  # Derived: about the root of rounding: the share of u over which ∂D/∂u is taken
LEAST_DIFFUSION = -1e-6  # Free: of D. What is no more negative than this is the nudge's own error.
_HEAPED = 0.05  # Free: a cell with this share of the mass may be blowing up,
_STEEP = 4.0  # Free: if a face has this Péclet number.
# Free: it is, if a third of the width and three times the density raise that number by this.
_WORSENING = 1.2
_STEPS_BETWEEN_LOOKS = 8  # Free


def with_typical_state(equation: Equation) -> Equation:
    """The equation with one u for each member, and the means of its start, as parameters.

    That is a linear equation, which serves whatever needs only the size or the timing of the terms.
    """
    names = equation.problem.state_names
    widths = equation.grid.volumes
    if not names:
        return equation
    masses = np.asarray(equation.start.masses)
    state = Feedback(equation).state(np.zeros(1), masses[None])
    typical = {name: np.asarray(each).ravel() for name, each in state.items() if name != "u"}
    if "u" in names:
        typical["u"] = np.maximum(np.abs(masses).sum(axis=1) / widths.sum(), LEAST_DENSITY)
    return equation.changed(block=equation.block.extended(typical))


def coefficients_given(equation: Equation, times: Array, density: Array) -> Coefficients:
    """Any equation at each of `times`, where its density is this, shaped (member, time, *cells)."""
    if not equation.problem.state_names:
        terms = equation.coefficients(times)
    else:
        masses = (density * equation.grid.volumes).swapaxes(0, 1)
        terms = Feedback(equation).coefficients(times, masses).expanded()
    if not terms.follows_density:
        return terms
    logs = np.log(np.abs(density.astype(float)) + np.finfo(float).tiny).swapaxes(0, 1)
    return frozen_at(terms, equation.grid, logs)


def unsampled(equation: Equation, times: Array) -> Array:
    """What samples miss of a thin feature, in the logarithm of a density at rest.

    Terms that hold u are only sampled, and two grids may both pass over such a feature.
    """
    (velocity, diffusion) = equation.faces(0, times)
    (axis,) = equation.grid.axes
    if not equation.is_rough:
        return np.zeros(1)
    sampled = equation.changed(integrates_faces=False).faces(0, times)
    missed = np.nan_to_num(np.asarray(velocity / diffusion - sampled[0] / sampled[1])[0])
    resistance = np.asarray((1 / diffusion - 1 / sampled[1]) * diffusion.max())[0]
    resistance = (np.nan_to_num(resistance, posinf=0) * axis.spacing).sum(axis=1) / axis.length
    levels = (missed * axis.spacing).cumsum(axis=1)
    return typed(np.minimum(np.ptp(levels, axis=1) + np.abs(resistance), 2))


class Feedback:
    """An equation's coefficients as a function of its masses."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._problem = equation.problem
        self._axis = equation.grid.axes[0]
        self._local = "u" in self._problem.state_names
        self._weights: dict[str, Array] = {}
        self._steps = 0

    def next_step(self, time: Array, ratio: float, now: Array, before: Array) -> Coefficients:
        """The operator of a step that ends at `time`, and is `ratio` times as long as the last."""
        self._steps += 1
        if (
            self._local
            and self._steps % _STEPS_BETWEEN_LOOKS == 0
            and self._equation.scheme.level >= 0
        ):
            self.refuse_blow_up(time, np.asarray(now, float))
        if ratio:
            ahead = now - before
            ahead *= ratio
            ahead += now
            try:
                return self.coefficients(time, ahead[None])
            except ProblemError:  # The guess may overshoot what a term allows.
                pass
        return self.coefficients(time, now[None])

    def state(self, times: Array, masses: Array) -> State:
        """For masses shaped (time, member, *cells)."""
        state: dict[str, Array] = {}
        if self._local:
            density = masses / self._axis.widths
            state["u"] = density if self.may_be_negative else np.maximum(density, LEAST_DENSITY)
        if self._problem.means:
            grid = self._equation.grid
            masses = masses.reshape(*masses.shape[:2], -1)
            mass = masses.sum(axis=-1, dtype=np.float64)
            if not bool((mass != 0).all()):  # An empty domain counts as evenly filled.
                masses = np.where(mass[..., None] != 0, masses, grid.volumes.ravel())
                mass = masses.sum(axis=-1)
            for name in self._problem.means:
                values = self._averaged(name, times, state)
                mean = np.vecdot(masses, values.reshape(*values.shape[:2], -1)) / mass
                state[name] = mean[(..., *[None] * grid.ndim)]
        return state

    @cached_property
    def may_be_negative(self) -> bool:
        """Whether the start or the source is negative somewhere, so that u may be."""
        equation = self._equation
        problem = self._problem
        if not problem.is_fed:
            return False
        source = None if problem.varies_in_time else equation.source(np.zeros(1))
        return bool(equation.start.masses.min() < 0 or (source is not None and source.min() < 0))

    def _averaged(self, name: str, times: Array, state: State) -> Array:
        """The f of a mean(f) in each cell."""
        equation = self._equation
        term = self._problem.means[name]
        if not term.names.isdisjoint(state):
            values = equation.sample(term, times, state=state)
            return np.broadcast_to(values, (*values.shape[:2], *equation.grid.shape))
        if name not in self._weights or "t" in term.names:
            masses = equation.masses(term, times, keep_mean=False)
            self._weights[name] = masses / equation.grid.volumes
        return self._weights[name]

    @cached_property
    def _separable(self) -> Separable | None:
        """The quick way, where only the weights of the drift depend on the density."""
        others = [each for each in self._problem.terms if each is not self._problem.drifts[0]]
        if any(each.names & self._problem.state_names for each in others):
            return None
        return Separable.of(self._equation)

    @cached_property
    def is_rough(self) -> bool:
        """Whether some term must be integrated, for its samples would not do."""
        equation = self._equation.changed()  # With nothing integrated so far
        equation.loss(np.zeros(1))
        return not equation.samples_suffice

    def coefficients(self, times: Array, masses: Array) -> Coefficients:
        """The equation at each of `times`, given the masses then."""
        equation = self._equation
        problem = self._problem
        state = self.state(times, masses)
        means = {name: state[name].reshape(state[name].shape[:2]) for name in problem.means}
        if self._separable and (coefficients := self._separable.coefficients(times, means)):
            return coefficients
        is_plain_line = equation.grid.kind == LINE and not problem.region_terms
        if problem.region_terms and self._local:
            raise ProblemError("Regions do not work with terms that hold u. Use the domain's ends.")
        if not is_plain_line or (not self._local and len(times) == 1 and self.is_rough):
            steps = (self._with_means(times, means, step) for step in range(len(times)))
            return Coefficients.joined(list(steps))

        walls = equation.walls(times)
        loss = problem.loss_term
        velocity, diffusion = self._faces(times, state, walls)
        if loss and loss.names & problem.state_names:
            rates = equation.sample(loss, times, state=state)
        else:
            rates = equation.loss(times)  # type: ignore[assignment]
        exchange = rates, equation.source(times)
        return Coefficients(
            (velocity,), (diffusion,), walls, *exchange, jumps=equation.jumps(times)
        )

    def _with_means(self, times: Array, means: Mapping[str, Array], step: int) -> Coefficients:
        """At one time the means are numbers like any parameter, so the equation is linear."""
        equation = self._equation
        values = {name: np.asarray(each)[step % len(each)] for name, each in means.items()}
        linear = equation.changed(block=equation.block.extended(values))
        coefficients = linear.coefficients(times[step : step + 1])
        equation.is_rough |= linear.is_rough
        return coefficients

    def _faces(
        self, times: Array, state: State, walls: tuple[tuple[Array, ...], ...]
    ) -> tuple[Array, Array]:
        equation = self._equation
        axis = self._axis
        face = self._equation.face(0)
        on_nodes = on_faces = state
        if self._local:
            u = state["u"]
            ends = [u[..., -1:], u[..., :1]]
            if not axis.periodic:
                ends = [
                    wall.density(ends[1 - at], *walls[at]) for at, wall in enumerate(axis.walls)
                ]
            nodes = np.concatenate([ends[0], u, ends[1]], axis=-1)
            on_faces = {**state, "u": (nodes[..., 1:] + nodes[..., :-1]) / 2}
            if axis.periodic:  # A potential is sampled on the seam.
                nodes[..., 0] = nodes[..., -1] = on_faces["u"][..., 0]
            on_nodes = {**state, "u": nodes}
        drift = equation.sample(face.drift, times, {0: axis.drift_points}, state=on_faces)
        if self._local and "u" in face.noise.names:
            velocity, diffusion, plain = self._with_local_noise(times, on_faces, drift)
        else:
            nodal = self._diffusion(times, axis.noise_points, state)
            velocity, diffusion = equation.sampler.faces(drift, nodal, face.slope_share, axis)
            plain = diffusion
        if face.potential:
            velocity = velocity + potential_drift(equation, 0, times, plain, on_nodes)
        return velocity, diffusion

    def _diffusion(self, times: Array, points: Array, state: State) -> Array:
        noise = self._equation.sample(
            self._problem.noises[0], times, {0: points}, noise_advice(self._problem, 0), state
        )
        return typed(noise * noise / 2)

    def _with_local_noise(
        self, times: Array, state: State, drift: Array
    ) -> tuple[Array, Array, Array]:
        """The velocity, the diffusion, and D itself.

        With D(x, u), the flux f u − c (D)′ u − D u′ is (f − c ∂D/∂x) u − (D + c u ∂D/∂u) u′. In the
        velocity, the last part would be a diffusion that lags by a step, which is unstable.
        """
        axis = self._axis
        face = self._equation.face(0)
        diffusion = plain = self._diffusion(times, axis.drift_points, state)
        if not face.slope_share:
            return drift, diffusion, plain
        nudged = self._diffusion(times, axis.drift_points, {**state, "u": state["u"] * (1 - NUDGE)})
        diffusion = plain + (plain - nudged) * (face.slope_share / NUDGE)
        self._equation.block.refuse(
            (diffusion < LEAST_DIFFUSION * plain).swapaxes(0, 1),
            ProblemError,
            "sigma falls so quickly as u rises that the diffusion turns negative, and the density "
            "blows up. Let it fall more slowly, or use calculus='isothermal'.",
        )
        if "x" in face.noise.names:
            below, above = (
                self._diffusion(times, each, state)
                for each in (axis.noise_points[:-1], axis.noise_points[1:])
            )
            drift = drift - (above - below) * (face.slope_share / axis.spacing)
        return drift, np.maximum(diffusion, 0), plain

    def refuse_blow_up(self, time: Array, masses: Array) -> None:
        """A peak that no finer grid could resolve, for it would only pull itself in harder."""
        peaks = masses.argmax(axis=1)
        sizes = np.abs(masses).sum(axis=1)
        if not (heaped := masses.max(axis=1) > _HEAPED * sizes).any():
            return
        equation = self._equation
        numbers = []
        for grid, factor in ((equation.grid, 1), (equation.grid.fine, 3)):
            # The peak's mass in one cell of each grid, and the steeper of that cell's two faces
            cells = factor * peaks + np.where(
                peaks == 0, 0, factor // 2 + factor // 2 * (peaks == masses.shape[1] - 1)
            )
            spike = np.repeat(masses / factor, factor, axis=1)
            spike[np.arange(len(peaks)), cells] *= factor
            try:
                terms = Feedback(equation.on(grid, 0)).coefficients(time, spike[None])
            except ProblemError:  # Some term cannot take so high a density.
                return
            pull = np.asarray(terms.velocity[0] * grid.axes[0].spacing / terms.diffusion[0])[0]
            pull = np.broadcast_to(pull, (len(peaks), grid.size + 1)).copy()
            pull[:, [0, -1]] *= self._axis.periodic
            pull = np.take_along_axis(pull, cells[:, None] + [0, 1], axis=1) * [1, -1]
            numbers.append(np.fmax.reduce(pull, axis=1))
        equation.block.refuse(
            heaped & (numbers[0] > _STEEP) & (numbers[1] > _WORSENING * numbers[0]),
            ConvergenceError,
            "The density blows up: it gathers in a point, which pulls it in ever harder. Ask for "
            "earlier times, or use less mass or more noise.",
        )
