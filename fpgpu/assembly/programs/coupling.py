"""`Feedback` as a program, so that a fused kernel can take the steps of a nonlinear equation."""

from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.assembly.faces import noise_advice, potential_drift
from fpgpu.assembly.feedback import LEAST_DENSITY, LEAST_DIFFUSION, NUDGE, Feedback
from fpgpu.assembly.programs.program import Op, Program, Unsupported, Value
from fpgpu.expressions.tree import Node
from fpgpu.model.coefficient import Coefficient

_OPERATIONS = {each.name.lower(): each for each in Op if each >= Op.ADD}
_LARGEST_POWER = 6  # Free: whole powers up to this one are multiplied out.
ABSENT = -1


class Results(NamedTuple):
    """The registers that hold a step's operator, or ABSENT."""

    velocity: int
    diffusion: int
    loss: int
    lower_exit: int
    upper_exit: int
    lower_feed: int
    upper_feed: int


class Coupling(NamedTuple):
    """An equation's operator as a function of its masses: for NumPy, and for the fused kernels."""

    feedback: Feedback
    program: Program
    results: Results
    is_compact: bool  # Whether no operand varies both in time and from place to place

    @classmethod
    def of(cls, equation: Equation) -> "Coupling | None":
        """None if a term that holds the density is a callable, or is otherwise out of reach."""
        return equation.once("coupling", [], cls._compiled, equation)

    @classmethod
    def _compiled(cls, equation: Equation) -> "Coupling | None":
        compiler = _Compiler(equation)
        try:
            results = compiler.results()
        except Unsupported:
            return None
        return cls(compiler.feedback, compiler.program, results, compiler.is_compact)


class _Places(NamedTuple):
    """Where a term is evaluated, and the density there."""

    points: Array
    density: Value | None


class _Compiler:
    """Each method follows the one of `Feedback` that it names."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._problem = equation.problem
        self._axis = equation.grid.axes[0]
        self._local = "u" in self._problem.state_names
        self._means: dict[str, Value] = {}
        self.feedback = Feedback(equation)
        self.program = Program(self._axis.cells)
        self.is_compact = True

    def results(self) -> Results:
        """As `coefficients`."""
        program = self.program
        axis = self._axis
        cells = self._state()
        walls: list[list[Any]] = [
            [self._of_wall(wall, at) for at in range(len(terms))]
            for wall, terms in enumerate(self._problem.wall_arguments)
        ]
        velocity, diffusion = self._faces(cells.density, walls)
        loss = self._loss(cells)
        exits = [ABSENT, ABSENT]
        feeds = [ABSENT, ABSENT]
        for at, wall in enumerate(axis.walls):
            if not (wall.leaks or wall.feeds):
                continue
            # As `wall_rates`. The walls use arithmetic alone, so they take registers too.
            toward = velocity[-at] * (1.0 if at else -1.0)
            against = program.apply(Op.AGAINST, toward, diffusion[-at] / axis.spacing[-at])
            outward: Any = against + program.apply(Op.MAX, toward, 0.0)
            inward: Any = against - program.apply(Op.MIN, toward, 0.0)
            if wall.leaks:
                rate: Any = wall.exit_speed(outward, inward, *walls[at]) / axis.widths[-at]
                exits[at] = rate.register
            if wall.feeds:
                flux: Any = wall.feed(inward, *walls[at])
                feeds[at] = flux.register
        lost = ABSENT if loss is None else loss.spread(axis.cells).register
        faces = (each.spread(axis.cells + 1).register for each in (velocity, diffusion))
        return Results._make([*faces, lost, *exits, *feeds])

    def _state(self) -> _Places:
        """As `state`."""
        program = self.program
        equation = self._equation
        axis = self._axis
        density = None
        if self._local:
            density = program.masses * program.constant(1 / axis.widths)
            if not self.feedback.may_be_negative:
                density = program.apply(Op.MAX, density, LEAST_DENSITY)
        elif self.feedback.is_rough:
            raise Unsupported
        cells = _Places(axis.centres, density)
        for name, term in self._problem.means.items():
            if self._holds_state(term):
                values = self._term(term, cells).spread(axis.cells)
            else:
                values = self._operand(
                    [term],
                    axis.cells,
                    lambda t, f=term: equation.masses(f, t, keep_mean=False) / axis.widths,
                )
            self._means[name] = program.emit(Op.MEAN, 1, values.register)
        return cells

    def _loss(self, cells: _Places) -> Value | None:
        if (term := self._problem.loss_term) is None:
            return None
        if self._holds_state(term):
            return self._term(term, cells)
        return self._operand([term], self._axis.cells, self._equation.loss)

    def _faces(self, density: Value | None, walls: list[list[Any]]) -> tuple[Value, Value]:
        """As `_faces`."""
        program = self.program
        axis = self._axis
        face = self._equation.face(0)
        if density is not None:
            ends: list[Any] = [density[-1], density[0]]
            if not axis.periodic:
                ends = [
                    each.density(ends[1 - at], *walls[at]) for at, each in enumerate(axis.walls)
                ]
            registers = (each.register for each in (density, *ends))
            density = program.emit(Op.FACES, axis.cells + 1, *registers)
        faces = _Places(axis.drift_points, density)
        drift = self._term(face.drift, faces)
        others = face.terms[1:]
        if not any(map(self._holds_state, others)):
            length = axis.cells + 1 if any("x" in each.names for each in others) else 1
            diffusion = self._operand(others, length, lambda t: self._without_drift(t)[1])
            if length > 1:
                drift = drift + self._operand(others, length, lambda t: self._without_drift(t)[0])
            return drift, diffusion
        if face.potential or ("u" not in face.noise.names and "x" in face.noise.names):
            raise Unsupported
        return self._with_noise(drift, faces)

    def _without_drift(self, times: Array) -> tuple[Array, Array]:
        """What a noise and a potential that are free of the density give."""
        equation = self._equation
        face = equation.face(0)
        advice = noise_advice(self._problem, 0)
        noise = equation.sample(face.noise, times, {0: self._axis.noise_points}, advice)
        velocity, diffusion = equation.sampler.faces(
            np.zeros((1, 1, 1)), noise * noise / 2, face.slope_share, self._axis
        )
        if face.potential:
            velocity = velocity + potential_drift(equation, 0, times, diffusion)
        return velocity, diffusion

    def _with_noise(self, drift: Value, faces: _Places) -> tuple[Value, Value]:
        """As `_with_local_noise`."""
        program = self.program
        axis = self._axis
        face = self._equation.face(0)
        plain = self._diffusion(faces)
        if not face.slope_share or "u" not in face.noise.names:
            return drift, plain
        assert faces.density is not None
        nudged = self._diffusion(faces._replace(density=faces.density * (1 - NUDGE)))
        diffusion = plain + (plain - nudged) * (face.slope_share / NUDGE)
        diffusion = program.apply(Op.AT_LEAST, diffusion, plain * LEAST_DIFFUSION)
        if "x" in face.noise.names:
            below = self._diffusion(faces._replace(points=axis.noise_points[:-1]))
            above = self._diffusion(faces._replace(points=axis.noise_points[1:]))
            drift = drift - (above - below) * program.constant(face.slope_share / axis.spacing)
        return drift, program.apply(Op.MAX, diffusion, 0.0)

    def _diffusion(self, places: _Places) -> Value:
        noise = self._term(self._problem.noises[0], places)
        if noise_advice(self._problem, 0):
            noise = self.program.apply(Op.AT_LEAST, noise, 0.0)
        return noise * noise * 0.5

    def _of_wall(self, wall: int, at: int) -> Value:
        return self.program.operand(lambda times: self._equation.walls(times)[wall][at])

    def _holds_state(self, term: Coefficient | Node) -> bool:
        return not term.names.isdisjoint(self._problem.state_names)

    def _operand(self, terms: list[Coefficient], length: int, values: Any) -> Value:
        self.is_compact &= length == 1 or not any("t" in each.names for each in terms)
        return self.program.operand(values, length)

    def _term(self, term: Coefficient, places: _Places) -> Value:
        known: dict[Node, Value] = {}

        def value(node: Node) -> Value:
            if node not in known:
                known[node] = compiled(node)
            return known[node]

        def compiled(node: Node) -> Value:
            if not self._holds_state(node):
                part = term.changed(node)
                return self._operand(
                    [part],
                    len(places.points) if "x" in node.names else 1,
                    lambda times: self._equation.sample(part, times, {0: places.points}),
                )
            if node.function is None:
                return self._means.get(node.label, places.density)  # type: ignore[return-value]
            if node.label == "negative":
                return value(node.children[0]) * -1.0
            if node.label == "power":
                for power in range(2, _LARGEST_POWER + 1):
                    if node.children[1].is_number(power):
                        return reduce(mul, [value(node.children[0])] * power)
            if node.label not in _OPERATIONS:
                raise Unsupported
            return self.program.apply(_OPERATIONS[node.label], *map(value, node.children))

        return value(term.node)
