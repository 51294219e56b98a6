"""The equation to solve."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain
from types import MappingProxyType
from typing import Any

import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array, frozen
from fpgpu.errors import ProblemError, public
from fpgpu.expressions.tree import Node
from fpgpu.model.coefficient import Coefficient, CoefficientLike, coefficient
from fpgpu.model.conversion import converted
from fpgpu.model.domain import AXES, DOMAIN_NAMES, Domain, ends_of, pairs_of
from fpgpu.model.parameters import Parameters, checked_params, constant
from fpgpu.model.regions import RegionsLike, region_terms
from fpgpu.model.starts import Shape, explained
from fpgpu.model.starts.given import as_start
from fpgpu.model.tables.table import Table
from fpgpu.model.terms import Injection, Jumps, JumpTerms, Potential
from fpgpu.model.varying import names_in, spreads_of
from fpgpu.model.walls import WALL_NAMES, Boundary, Wall, facing_infinity, walls_of
from fpgpu.readers.columns import Origin

# How much of the slope of D = σ²/2 each convention subtracts from the drift in the flux.
CALCULI = {"ito": 1.0, "stratonovich": 0.5, "isothermal": 0.0}
ARGUMENTS = (
    "drift", "sigma", "domain", "initial", "params", "source", "loss", "boundary", "calculus",
    "normalize", "correlation", "jumps", "regions", "varying",
)  # fmt: skip
CORRELATION_ADVICE = "Keep it from -1 to 1: it is the correlation, and not the covariance."


class Problem:
    """The equation dX = drift dt + sigma dW, on an interval, a rectangle or a box.

    A coefficient is a number, an expression as a string or from SymPy, a callable, a `Table`, or a
    pandas Series or xarray DataArray that is indexed by position. A callable gets arrays by
    argument name, and a lone argument of another name is x.
    A coefficient may depend on x (and y and z), t and the names in `params`. The drift, the noise
    and the loss may also depend on the density: through `mean(f)` in an expression, and on a line
    as `u`.

    Parameters
    ----------
    drift : coefficient, one for each axis, or Potential
    sigma : coefficient, or one for each axis
        The noise amplitude. The diffusion coefficient is sigma²/2.
    domain : (lo, hi), or one such pair for each of two or three axes
        An end may be infinite. The solver then finds a computational domain that holds the answer.
        An end may also be an expression of t and the parameters.
    initial : Gaussian, Point, Uniform, Solution, Samples, law, list, array or coefficient, optional
        The density at t = 0, and not the position. A `Solution` gives its last output, a law is
        one of ``scipy.stats``, a list of shapes or laws is their even mixture, and an array holds
        the values in equal cells. A steady state needs none.
    params : dict of str to float, optional
        Named numbers, which a sweep can vary. They are read-only: see `replace`.
    source : coefficient, Injection or shape, optional
        Density added per unit time. A bare shape is injected at rate 1.
    loss : coefficient, optional
        A killing rate: it adds -loss·u. Where it is negative, mass grows.
    boundary : wall or pair
        "reflecting", "absorbing", "periodic", a `Reactive`, `Reinjecting`, `Held` or `Inflow`
        wall, or a (left, right) pair. In the plane, a
        pair gives the x and the y axis, and each of the two may be a pair again.
    calculus : {"ito", "stratonovich", "isothermal"}
        How to read noise that depends on position.
    normalize : bool, optional
        Whether to scale the start to mass 1. By default it is, unless it is a `Solution`, or a
        source or a wall feeds the domain.
    correlation : coefficient, optional
        In the plane, the correlation of the two noises, from −1 to 1.
    jumps : Jumps or list of Jumps, optional
        Resets, and on a line jumps by a random amount.
    regions : Region, or dict of str to Region, optional
        Parts that are cut out of the domain: obstacles, targets, or all outside a disc.
    varying : dict of str to Gaussian or Uniform, optional
        Parameters that are drawn anew for each path, such as ``{"v": Gaussian("m", "s")}``. Results
        are averaged over them. Their laws may name `params`, and they need not be among those.

    Raises
    ------
    ProblemError
        If anything given is wrong. The message names a remedy.

    Examples
    --------
    >>> Problem("a*x - x^3", 0.4, (-3, 3), params={"a": 1}).dimensions
    1
    """

    # Between moving walls the solver works on a mapped problem, which has the user's axes here.
    positions: Mapping[str, Coefficient] = MappingProxyType({})

    @public
    def __init__(
        self,
        drift: CoefficientLike | Potential | tuple[CoefficientLike, ...],
        sigma: CoefficientLike | tuple[CoefficientLike, ...],
        domain: Domain,
        initial: Any = None,
        *,
        params: Mapping[str, float] | None = None,
        source: CoefficientLike | Injection | Shape | None = None,
        loss: CoefficientLike | None = None,
        boundary: Boundary = "reflecting",
        calculus: str = "ito",
        normalize: bool | None = None,
        correlation: CoefficientLike | None = None,
        jumps: Jumps | Sequence[Jumps] | None = None,
        regions: RegionsLike = None,
        varying: Mapping[str, Any] | None = None,
    ) -> None:
        self.drift = drift
        self.sigma = sigma
        self.domain = domain
        self.initial = initial
        self.source = source
        self.loss = loss
        self.boundary = boundary
        drift = converted("drift", drift)
        sigma = converted("sigma", sigma)
        pairs = pairs_of(converted("domain", domain))
        self.dimensions = len(pairs)
        self.axes = AXES[: self.dimensions]
        self.params: Mapping[str, float] = Parameters(checked_params(params, self.axes))

        # The named numbers: the parameters, sigma if that is one number, and each law's mean.
        drawn = checked_params(dict.fromkeys(set(names_in(varying)) - {"sigma"}, 0), self.axes)
        amplitude = self._constant_sigma(sigma, drawn)
        values = {**self.params, **({} if amplitude is None else {"sigma": amplitude})}
        self.varying = varying
        self.spreads = spreads_of(varying, values)
        means = {name: float(each.placed(values)[0]) for name, each in self.spreads.items()}
        self.values: Mapping[str, float] = Parameters(values | means)

        sides = [ends_of(pair, self.values) for pair in pairs]
        self.intervals = tuple(places for places, _ in sides)  # At t = 0
        self.ends = [term for _, terms in sides for term in terms]
        self.walls = tuple(
            map(facing_infinity, walls_of(boundary, self.dimensions), self.intervals)
        )
        self.is_fed = source is not None or any(wall.feeds for wall in self.all_walls)
        spelt = calculus.lower().replace("ô", "o") if isinstance(calculus, str) else calculus
        self.calculus = checks.choice("calculus", spelt, CALCULI)
        self._given_normalize = normalize
        self.start = self._start(as_start(initial, self.axes))
        keeps_mass = self.is_fed or getattr(self.start, "has_own_mass", False)
        self.normalize = (
            not keeps_mass if normalize is None else checks.flag("normalize", normalize)
        )

        self.potential, self.temperature = self._potential(drift)
        # A change of variables scales it differently along each axis.
        self.potentials = (self.potential,) * self.dimensions
        if self.dimensions > 1 and not (self.potential or checks.is_sequence(drift)):
            parts = ", ".join(f"f{axis}" for axis in self.axes)
            raise ProblemError(
                f"The drift has one part for each axis. Give drift=({parts}), or a Potential."
            )
        self.drifts = self._per_axis("drift", 0 if self.potential else drift)
        self.noises = self._per_axis("sigma", sigma if amplitude is None else "sigma")
        self.correlation = correlation
        self.correlation_term = self._correlation(converted("correlation", correlation))
        self.loss_term = None if loss is None else self.coefficient("loss", loss, density=True)
        self.injection = Injection(source) if isinstance(source, Shape) else None
        self.injection = source if isinstance(source, Injection) else self.injection
        self.source_term = None
        self.injection_arguments = []  # An injection's term is its rate.
        if self.injection:
            self.source_term = self._in_time("the injection's rate", self.injection.rate)
            self.injection_arguments = self._shape_arguments("source", self.injection.shape)
        elif source is not None:
            self.source_term = self.coefficient("source", source)
        self.wall_arguments = [self._wall_arguments(wall) for wall in range(len(self.all_walls))]
        self.jumps = jumps
        listed: Any = jumps if checks.is_sequence(jumps) else [] if jumps is None else [jumps]
        self.jump_terms = [self._jump_terms(each) for each in listed]
        self.regions = regions
        self.region_terms = region_terms(regions, [*self.axes, *self.values])
        if self.region_terms and self.correlation_term:
            raise ProblemError(
                "Regions do not work with correlated noises. Change to coordinates in which the "
                "noises are independent, or stand in for an absorbing region with a steep loss."
            )
        self.start_arguments = self._shape_arguments("start", self.start)
        if self.spreads and self.state_names:
            raise ProblemError(
                "varying averages over paths that ignore each other, so no term can hold "
                f"{min(self.state_names)}. Leave one of them out."
            )
        self._complete = True

    def __setattr__(self, name: str, value: object) -> None:
        # An edited attribute would not reach the parsed coefficients, and be ignored in silence.
        if "_complete" in self.__dict__:
            raise AttributeError(f"A Problem cannot be changed. Use problem.replace({name}=...).")
        super().__setattr__(name, value)

    @public
    def replace(self, /, **changes: Any) -> "Problem":
        """A copy with other arguments or parameter values.

        Parameters
        ----------
        **changes
            Arguments of `Problem`, or new values for names in `params`. Where a name is both,
            it means the parameter. ``params=`` replaces all parameters.

        Returns
        -------
        Problem

        Examples
        --------
        >>> Problem("-k*x", 1, (-5, 5), params={"k": 1}).replace(k=4, sigma=2).params
        {'k': 4.0}
        """
        arguments = self.arguments
        arguments["params"] = params = checked_params(changes.pop("params", self.params), ())
        for name, value in changes.items():
            if name not in (*params, *arguments):
                raise checks.unknown("argument or parameter", name, [*arguments, *params])
            (params if name in params else arguments)[name] = value
        return Problem(**arguments)

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments as they were given, by name."""
        return {name: getattr(self, name) for name in ARGUMENTS} | {
            "normalize": self._given_normalize
        }

    def derived(self, **attributes: Any) -> "Problem":
        """A copy with other parsed parts, for the solver's own use."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(vars(Problem).get(name), cached_property):
                del vars(other)[name]
        vars(other).update(attributes)
        return other

    @property
    def position(self) -> Coefficient | None:
        """That of x among the `positions`."""
        return self.positions.get("x")

    @property
    def settable(self) -> list[str]:
        """The names that a sweep or a fit can give values."""
        return [name for name in self.values if name not in self.spreads]

    @cached_property
    def all_walls(self) -> tuple[Wall, ...]:
        """The lower and the upper wall of x, and then of each further axis."""
        return sum(self.walls, ())

    @cached_property
    def operator_terms(self) -> list[Coefficient]:
        """The coefficients of the equation, without the start and the source."""
        shared = (self.temperature, self.loss_term, self.correlation_term)
        optional = filter(None, (*dict.fromkeys(self.potentials), *shared))
        jumps = (term for each in self.jump_terms for term in each.terms)
        conditions = (each.condition for each in self.region_terms)
        return [*self.drifts, *self.noises, *optional, *self.wall_terms, *jumps, *conditions]

    @cached_property
    def face_terms(self) -> list[list[Coefficient]]:
        """For each axis, the terms that make its flux."""
        by_axis = zip(self.drifts, self.noises, self.potentials, strict=True)
        return [[*filter(None, (*own, self.temperature))] for own in by_axis]

    @cached_property
    def wall_terms(self) -> list[Coefficient]:
        """The arguments of all walls."""
        return [*chain(*self.wall_arguments)]

    @cached_property
    def regular_axes(self) -> list[bool]:
        """For each axis, whether the form of its terms rules out a singular wall."""
        return [
            name not in noise.names and all(t.table or t.is_polynomial(name) for t in terms)
            for name, noise, terms in zip(self.axes, self.noises, self.face_terms, strict=True)
        ]

    @cached_property
    def smooth_axes(self) -> list[bool]:
        """For each axis, whether that form also rules out a jump or a thin feature."""
        pairs = zip(self.regular_axes, self.face_terms, strict=True)
        return [regular and not any(t.table for t in terms) for regular, terms in pairs]

    @cached_property
    def fixed_scope(self) -> Mapping[str, Any]:
        """The named numbers as NumPy's own, which divide by zero without an exception."""
        return {name: np.float64(value) for name, value in self.values.items()}

    @cached_property
    def start_is_fixed(self) -> bool:
        """Whether the start is a `Shape` that no parameter moves."""
        named = any(term.names for term in chain(*self.start_arguments))
        return isinstance(self.start, Shape) and not (named or self.positions or self.region_terms)

    @cached_property
    def operator_varies(self) -> bool:
        """Whether the operator depends on t. A source that does leaves it as it is."""
        return any("t" in term.names for term in self.operator_terms)

    @cached_property
    def source_terms(self) -> list[Coefficient]:
        """The source, or an injection's rate and the arguments of its shape."""
        return [*filter(None, [self.source_term]), *chain(*self.injection_arguments)]

    @cached_property
    def terms(self) -> list[Coefficient]:
        """Both together."""
        return self.operator_terms + self.source_terms

    @cached_property
    def forcing_terms(self) -> list[Coefficient]:
        """What varies in time, and so where steps must be placed."""
        return [term for term in (*self.terms, *self.ends) if term and "t" in term.names]

    @cached_property
    def varies_in_time(self) -> bool:
        """Whether any coefficient or wall depends on t."""
        return bool(self.forcing_terms)

    @cached_property
    def means(self) -> dict[str, Coefficient]:
        """The f of each mean(f), by the name that stands for it. Inner ones come first."""
        by_label: dict[str, Coefficient] = {}

        def collect(tree: Node) -> None:
            for node in tree.walk():
                if node.averaged is not None:
                    collect(node.averaged)
                    by_label[node.label] = Coefficient(
                        node.label, node.averaged.names, node.averaged, None, node.averaged
                    )

        for term in self.operator_terms:
            collect(term.function if isinstance(term.function, Node) else term.node)
        return by_label

    @cached_property
    def state_names(self) -> frozenset[str]:
        """The names through which terms depend on the density: u, and the means."""
        names = frozenset().union(*(each.names for each in (*self.terms, *self.means.values())))
        return frozenset(self.means) | (names & {"u"}) - set(self.values)

    @cached_property
    def origins(self) -> dict[str, Origin]:
        """The files that tables were read from, by the term that each gives."""
        terms = [each for each in (*self.terms, self.start) if isinstance(each, Coefficient)]
        return {each.what: each.table.origin for each in terms if each.table and each.table.origin}

    @cached_property
    def unbounded(self) -> bool:
        """Whether an end of the domain is infinite."""
        return bool(np.isinf(self.intervals).any())

    @cached_property
    def independent_axes(self) -> bool:
        """Whether the motion along each axis ignores the other."""
        others = [set(self.axes) - {name} for name in self.axes]
        pairs = zip(self.face_terms, others, strict=True)
        apart = all(term.names.isdisjoint(other) for terms, other in pairs for term in terms)
        return apart and self.correlation_term is None

    @cached_property
    def has_callable(self) -> bool:
        """Whether some term is the user's own code."""
        return any(term.is_callable for term in self.terms)

    @cached_property
    def is_closed(self) -> bool:
        """Whether no mass can come or go."""
        return not (self.has_exit or self.is_fed or self.loss_term)

    @cached_property
    def has_exit(self) -> bool:
        """Whether mass can leave by a wall or into a region."""
        return any(wall.leaks for wall in self.exits.values())

    @cached_property
    def exits(self) -> dict[str, Wall]:
        """All walls by name, and then the edges of the regions. Flows have a column for each."""
        walls = dict(zip(WALL_NAMES, self.all_walls, strict=False))
        return walls | {each.name: each.wall for each in self.region_terms}

    @cached_property
    def is_stencil(self) -> bool:
        """Whether its operator on any grid is that of the box's own walls and of neighbours.

        On a line, a wall that returns its outflow adds a part that all solvers know.
        """
        returns = self.dimensions > 1 and any(wall.returns for wall in self.all_walls)
        return not (self.jump_terms or self.region_terms or returns)

    def __repr__(self) -> str:
        shown: dict[str, object] = {"drift": self.drift, "sigma": self.sigma, "domain": self.domain}
        shown |= {
            "initial": self.initial,
            "params": dict(self.params) or None,
            "source": self.source,
        }
        shown |= {"loss": self.loss, "boundary": self.boundary, "correlation": self.correlation}
        shown |= {"jumps": self.jumps, "regions": self.regions, "varying": self.varying}
        if self.calculus != "ito":
            shown["calculus"] = self.calculus
        parts = (f"{key}={checks.brief(item)}" for key, item in shown.items() if item is not None)
        return f"Problem({', '.join(parts)})"

    def coefficient(self, what: str, given: object, density: bool = False) -> Coefficient:
        """A term that may name the position, t and the parameters, and perhaps the `density`."""
        given = converted(what, given)
        if isinstance(given, Table):
            if len(given.points) != self.dimensions:
                raise ProblemError(
                    f"The Table for {what} is on {DOMAIN_NAMES[len(given.points) - 1]}, but the "
                    f"domain is {DOMAIN_NAMES[self.dimensions - 1]}. Give it positions on each "
                    "axis, as in fp.Table((x, y), values), or wrap it in a callable."
                )
            given = given.covering(what, self.intervals, self._rings, what == "initial")
        names = [*self.axes, "t", *self.values]
        return coefficient(what, given, names, density and self.dimensions == 1, density)

    @property
    def _rings(self) -> list[bool]:
        return [lower.periodic for lower, _ in self.walls]

    def _in_time(self, what: str, given: object) -> Coefficient:
        return coefficient(what, given, ["t", *self.values])

    def _constant_sigma(self, sigma: object, drawn: Mapping[str, float]) -> float | None:
        names = [*self.axes, "t", *self.params, *drawn]
        if not checks.is_number(sigma) and (
            not isinstance(sigma, str) or coefficient("sigma", sigma, names, True, True).names
        ):
            return None
        amplitude = constant("sigma", sigma)
        if amplitude < 0:
            raise ProblemError(
                f"sigma is negative ({amplitude:g}). Give an amplitude of 0 or more."
            )
        return amplitude

    def _potential(self, drift: Any) -> tuple[Coefficient | None, Coefficient | None]:
        if checks.is_sequence(drift) and any(isinstance(each, Potential) for each in drift):
            raise ProblemError("One Potential gives the drift on all axes. Give it by itself.")
        if not isinstance(drift, Potential):
            return None, None
        term = self.coefficient("the potential", drift.U, density=True)
        if term.table:
            term = coefficient(term.what, term.table.smoothed(self._rings), [])
        return term, None if drift.kT is None else self._in_time("kT", drift.kT)

    def _correlation(self, given: object) -> Coefficient | None:
        if given is None:
            return None
        if self.dimensions != 2:
            raise ProblemError("correlation joins the two noises of the plane. Leave it out here.")
        if self.temperature:
            raise ProblemError("A Potential with a kT takes no correlation. Leave one of them out.")
        term = self.coefficient("correlation", given)
        if term.names or term.is_callable:
            return term
        if abs(value := constant(term.what, given)) > 1:
            raise ProblemError(f"correlation is {value:g}. {CORRELATION_ADVICE}")
        return term if value else None

    def _jump_terms(self, jumps: object) -> JumpTerms:
        if not isinstance(jumps, Jumps):
            raise ProblemError(
                f"jumps holds {checks.brief(jumps)}. Give fp.Jumps(rate, to=...) or "
                "fp.Jumps(rate, by=...), or a list of them."
            )
        if jumps.by and self.dimensions > 1:
            raise ProblemError("Jumps by an amount work on a line only. In the plane, give to=...")
        if self.correlation_term:
            raise ProblemError("Jumps do not work with correlated noises. Leave one of them out.")
        shape = jumps.to or jumps.by
        assert isinstance(shape, Shape)
        by_axis = (shape.arguments_on(axis, self.dimensions) for axis in range(self.dimensions))
        arguments = [
            [self._in_time(f"the jump's {name}", given) for name, given in each.items()]
            for each in by_axis
        ]
        rate = self.coefficient("the jumps' rate", jumps.rate)
        return JumpTerms(rate, shape, jumps.by is None, arguments)

    def _wall_arguments(self, index: int) -> list[Coefficient]:
        """A point of return has one for each axis."""
        wall = self.all_walls[index]
        what = f"the {wall.name} wall's"
        given = wall.arguments()
        if not wall.returns:
            return [self.coefficient(f"{what} {name}", each) for name, each in given.items()]
        if self.correlation_term:
            raise ProblemError("A Reinjecting wall takes no correlation. Leave one of them out.")
        (at,) = given.values()
        if not checks.is_sequence(at):
            at = [at if axis == index // 2 else name for axis, name in enumerate(self.axes)]
        if len(at) != self.dimensions:
            raise ProblemError(f"{what} at is {checks.brief(at)}. Give one value, or one per axis.")
        terms = [self.coefficient(f"{what} at", each) for each in at]
        own = terms[index // 2]
        (lo, hi) = self.intervals[index // 2]
        place = None if own.names else constant(own.what, own.spec)
        if place is not None and (not lo <= place <= hi or place == (lo, hi)[index % 2]):
            raise ProblemError(
                f"The return point {place:g} is outside the domain [{lo:g}, {hi:g}], or on the "
                "wall that it leaves by. Move it inside."
            )
        return terms

    def _per_axis(self, what: str, given: Any) -> tuple[Coefficient, ...]:
        if not checks.is_sequence(given):
            return (self.coefficient(what, given, density=True),) * self.dimensions
        if self.dimensions == 1 or len(given) != self.dimensions:
            raise ProblemError(
                f"{what} is a list of {len(given)} values, but the domain is "
                f"{DOMAIN_NAMES[self.dimensions - 1]}. Give one {what} for each axis. To "
                "try several values use a sweep, and for measured ones a Table."
            )
        return tuple(
            self.coefficient(f"{what} in {axis}", part, density=True)
            for axis, part in zip(self.axes, given, strict=True)
        )

    def _start(self, initial: object) -> Shape | Array | Coefficient | None:
        if initial is None or isinstance(initial, Shape):
            return initial
        if checks.is_sequence(initial):
            return frozen(checks.real_array("initial", initial))
        return self.coefficient("initial", initial)

    def _shape_arguments(self, what: str, shape: object) -> list[list[Coefficient]]:
        if not isinstance(shape, Shape):
            return []
        by_axis = []
        for axis, ends in enumerate(self.intervals):
            arguments = [
                coefficient(
                    f"the {what}'s {name}", given, [*self.values, *["t"] * (what == "source")]
                )
                for name, given in shape.arguments_on(axis, self.dimensions).items()
            ]
            if not any(argument.names for argument in arguments):
                values = [np.full((1, 1), constant(each.what, each.spec)) for each in arguments]
                for wrong, message in shape.faults(ends, *values):
                    if wrong.any():
                        raise ProblemError(explained(message, what, ends))
            by_axis.append(arguments)
        return by_axis
