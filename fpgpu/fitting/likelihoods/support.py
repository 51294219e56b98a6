"""How far the mass goes, from the coefficients alone. That sets the computational domain of a fit.

A path over a distance in the time T has the probability exp(−S), with the action

    S = max over E of ∫ (√(f² + 4DE) − f)/(2D) dx − E·T

(Freidlin and Wentzell 1998, chapter 3), where f is the drift along the path.
"""

from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.start import start_arguments
from fpgpu.fitting.likelihoods.members import Points
from fpgpu.fitting.likelihoods.reference import ReferenceProblem
from fpgpu.model.coefficient import Coefficient
from fpgpu.model.problem import CALCULI, Problem
from fpgpu.model.starts import Shape
from fpgpu.model.terms import JumpTerms

_ACTION = 16  # Free: mass that is less likely than exp(−this) is left out.
_ENERGIES = 4.0 ** np.arange(5)  # Free: the values of E·T that are tried
_DISTANCES = np.append(0, 1e-3 * 1.2 ** np.arange(200))  # Free: in units of the first guess
_MOMENTS = np.linspace(0, 1, 9)  # Free: shares of the time, at which terms that vary are sampled
_LARGEST = 1e100  # Free: it stands for an infinite action.
_JUMP_SPREADS = 4  # Free: standard deviations of the number of jumps
_JUMPS_AT_REST = 2  # Free: so many may follow each other out of the density at rest.
_START_SPREADS = 3  # Free: see `Shape.quadrature`


def flux_terms(problem: Problem, scope: dict[str, Any], x: Array) -> tuple[Array, Array, Array]:
    """Between each two neighbours in `x`: the flux's velocity, the diffusion, and the Itô drift.

    Each place may have a time of its own, which then holds up to the next.
    """

    def at(term: Coefficient, places: Array) -> Array:
        t = np.atleast_2d(scope["t"])[:, : places.shape[1]]
        return np.asarray(term(scope | {"x": places, "t": t}, 2) + 0 * places)

    with np.errstate(all="ignore"):
        middles = (x[:, 1:] + x[:, :-1]) / 2
        steps = np.diff(x)
        diffusion = at(problem.noises[0], middles) ** 2 / 2
        slope = np.nan_to_num(np.diff(at(problem.noises[0], x) ** 2 / 2) / steps)
        share = 0.0 if problem.temperature else CALCULI[problem.calculus]
        velocity = at(problem.drifts[0], middles) - share * slope
        if problem.potential:
            mobility = diffusion / at(problem.temperature, middles) if problem.temperature else 1
            velocity = velocity - mobility * np.diff(at(problem.potential, x)) / steps
        return velocity, diffusion, velocity + slope


def _marched(problem: Problem, origins: Array, unit: Array | float, side: int) -> Array:
    x = origins[:, None] + side * np.reshape(unit, (-1, 1)) * _DISTANCES
    return np.asarray(np.clip(x, *problem.intervals[0]))


def support_end(
    reference: ReferenceProblem,
    members: Points,
    origins: Array,
    begin: Array,
    span: float,
    side: int,
    surviving: bool = False,
) -> Array:
    """Where each member's mass gets to from its origin, below it for a `side` of −1.

    With `surviving`, also where the few paths get to that no exit has taken for so long.
    """
    problem = reference.problem
    scope = reference.scope(members)
    times = [begin[:, None] + span * each for each in (_MOMENTS if problem.varies_in_time else [0])]
    with np.errstate(all="ignore"):
        noise = problem.noises[0](scope | {"x": origins[:, None], "t": times[len(times) // 2]}, 2)[
            :, 0
        ]
        unit = np.nan_to_num(np.abs(noise) * np.sqrt(span), posinf=0)
        x = _marched(problem, origins, np.where(unit > 0, unit, 1e-6 * (1 + np.abs(origins))), side)
        terms = [flux_terms(problem, scope | {"t": t}, x) for t in times]
        drift = np.fmax.reduce([side * each[2] for each in terms])
        diffusion = np.fmax.reduce([each[1] for each in terms])
        energy = _ENERGIES[:, None, None] / span
        # This form of the integrand holds without noise too.
        root = np.sqrt(drift**2 + 4 * diffusion * energy)
        momentum = np.where(
            drift > 0, 2 * energy / (root + drift), (root - drift) / (2 * diffusion)
        )
        action = (np.cumsum(momentum * np.abs(np.diff(x)), axis=-1) - energy * span).max(axis=0)
        sound = np.abs(drift) + diffusion < _LARGEST
    # A march ends where the action is large enough, or just before the terms are undefined.
    ended = ~((action < _ACTION) & sound)
    ended[:, -1] = True
    rows = np.arange(len(ended))
    last = ended.argmax(axis=1)
    if surviving:
        with np.errstate(all="ignore"):
            rare = _survivors_action(x, drift, diffusion, span, last)
        ended[:, :-1] &= ~((rare < _ACTION) & sound)[:, :-1]
        last = ended.argmax(axis=1)
    ends = np.broadcast_to(x, (len(rows), x.shape[1]))[rows, last + sound[rows, last]]
    if not problem.jump_terms:
        return np.asarray(ends)
    leaps = leap(problem, scope | {"x": origins[:, None], "t": times[0]}, span, side)
    return np.asarray(np.clip(ends + side * leaps, *problem.intervals[0]))


def _survivors_action(x: Array, drift: Array, diffusion: Array, span: float, usual: Array) -> Array:
    """Given that a path returns after the span T, an even drift does not hold it back at all.

    In y = ∫ dx/σ, with g = f/σ, it gets to y with the action 2y²/T + 2∫ √(g² − g₀²) dy. The pull
    g₀ is taken at the `usual` end of the mass.
    """
    widths = np.abs(np.diff(x)) / np.sqrt(2 * diffusion)
    pull = np.broadcast_to(drift**2 / (2 * diffusion), (len(usual), widths.shape[1]))
    excess = np.sqrt(np.maximum(pull - pull[np.arange(len(usual)), usual, None], 0))
    return np.asarray(2 * np.cumsum(widths, 1) ** 2 / span + 2 * np.cumsum(excess * widths, 1))


def _jump_range(jumps: JumpTerms, scope: dict[str, Any]) -> tuple[Array, Array]:
    """For each member, the middle of a jump's law, and how far that reaches."""
    with np.errstate(all="ignore"):
        arguments = np.broadcast_arrays(*(each(scope, 2) for each in jumps.arguments[0]))
        points, _, spread = jumps.shape.quadrature(*arguments)
    return np.nan_to_num(points.mean(axis=1)), np.nan_to_num(_START_SPREADS * np.abs(spread))


def leap(problem: Problem, scope: dict[str, Any], span: float, side: int) -> Array:
    """How far jumps by an amount carry each member's mass toward one side, within a `span`."""
    reach = np.zeros(1)
    for jumps in (each for each in problem.jump_terms if not each.is_reset):
        expected = np.nan_to_num(np.abs(jumps.rate(scope, 2))[:, 0]) * span
        most = 1 + expected + _JUMP_SPREADS * np.sqrt(expected)
        fewest = np.maximum(expected - _JUMP_SPREADS * np.sqrt(expected), 0)
        mean, width = _jump_range(jumps, scope)
        shift = side * mean * np.where(side * mean > 0, most, fewest)
        reach = reach + np.maximum(shift + width * np.sqrt(1 + expected), 0)
    return reach


def resets(reference: ReferenceProblem, members: Points) -> list[Array]:
    """The ends of the places that resets lead to."""
    scope = reference.scope(members) | {"t": 0.0}
    found = [_jump_range(each, scope) for each in reference.problem.jump_terms if each.is_reset]
    places = [mean + side * width for mean, width in found for side in (-1, 1)]
    return [np.clip(each, *reference.problem.intervals[0]) for each in places]


def tail(
    reference: ReferenceProblem, members: Points, origin: float, unit: float, side: int
) -> Array:
    """The same for the density at rest. It is NaN for members whose density does not decay."""
    problem = reference.problem
    x = _marched(problem, np.array([origin]), unit, side)
    scope = reference.scope(members) | {"t": 0.0}
    with np.errstate(all="ignore"):
        velocity, diffusion, _ = flux_terms(problem, scope, x)
        velocity = side * velocity
        steps = np.abs(np.diff(x))
        places = scope | {"x": x[:, 1:]}
        losses = [each.rate(places, 2) for each in problem.jump_terms if each.is_reset]
        if problem.loss_term:
            loss = problem.loss_term(places, 2)
            # With no source the whole density decays too, at about the loss where its mass lies.
            losses.append(np.maximum(loss - loss[:, :1] * (not problem.is_fed), 0))
        for jumps in (each for each in problem.jump_terms if not each.is_reset):
            mean, width = (each[:, None] for each in _jump_range(jumps, places))
            rate = jumps.rate(places, 2)
            velocity = velocity + side * rate * mean
            diffusion = diffusion + rate * (mean**2 + (width / _START_SPREADS) ** 2) / 2
        if losses:  # The solution of D u″ − v u′ = loss·u that decays
            velocity = (velocity - np.sqrt(velocity**2 + 4 * diffusion * sum(losses))) / 2
        rises = np.where(steps > 0, velocity / diffusion * steps, 0)
        logs = np.cumsum(
            np.where(np.isnan(rises), -np.inf, np.clip(rises, -_LARGEST, _LARGEST)), axis=1
        ) + np.log(steps)
    matters = logs > logs.max(axis=1, keepdims=True) - _ACTION
    last = steps.shape[1] - matters[:, ::-1].argmax(axis=1)
    ends = x[0, np.minimum(last + 1, x.shape[1] - 1)]
    if problem.jump_terms:
        ends = ends + side * _JUMPS_AT_REST * leap(problem, scope | {"x": x[:, :1]}, 0, side)
        ends = np.clip(ends, *problem.intervals[0])
    return np.where(matters[:, -1] | ~matters.any(axis=1), np.nan, ends)


def start_range(problem: Problem, scope: dict[str, Any], members: int) -> tuple[Array, Array]:
    """Where each member's start begins and ends."""
    scope = scope | {"t": 0.0}
    lo, hi = problem.intervals[0]
    ends = np.array([[lo], [hi]])
    with np.errstate(all="ignore"):
        if isinstance(problem.start, Shape):
            points, _, spread = problem.start.quadrature(
                *np.broadcast_arrays(*start_arguments(problem, scope)[0])
            )
            ends = np.stack(
                [points[:, 0] - _START_SPREADS * spread, points[:, -1] + _START_SPREADS * spread]
            )
        elif isinstance(problem.start, Coefficient) and problem.unbounded:
            far = np.geomspace(1e-9, 1e12, 4000)
            x = np.unique(np.clip(np.clip(0, lo, hi) + np.append(-far, far), lo, hi))
            masses = np.nan_to_num(problem.start(scope | {"x": x[None]}, 2) * np.gradient(x))
            held = masses >= np.exp(-_ACTION) * masses.max(axis=1, keepdims=True)
            ends = np.stack([x[held.argmax(axis=1)], x[::-1][held[:, ::-1].argmax(axis=1)]])
    ends = np.broadcast_to(np.clip(np.nan_to_num(ends), lo, hi), (2, members))
    return ends[0], ends[1]


def covering(
    reference: ReferenceProblem,
    members: Points,
    lows: Array,
    highs: Array,
    begin: Array,
    span: float,
) -> tuple[float, float]:
    """The ends of a domain that holds what spreads from between `lows` and `highs`."""
    problem = reference.problem
    if problem.all_walls[0].periodic:
        return problem.intervals[0]
    for wall, terms in zip(problem.all_walls, problem.wall_arguments, strict=True):
        if wall.returns:
            back = np.clip(
                terms[0](reference.scope(members) | {"t": begin[:, None]}, 2)[:, 0],
                *problem.intervals[0],
            )
            lows = np.fmin(lows, back)
            highs = np.fmax(highs, back)
    for place in resets(reference, members):
        lows = np.fmin(lows, place)
        highs = np.fmax(highs, place)
    lo = support_end(reference, members, lows, begin, span, -1, problem.has_exit).min()
    hi = support_end(reference, members, highs, begin, span, 1, problem.has_exit).max()
    return snapped(problem, float(lo), float(hi))


def snapped(problem: Problem, lo: float, hi: float, whole: bool = False) -> tuple[float, float]:
    """The same ends, or the problem's own finite ones if they are near, or all of it matters."""
    whole |= problem.is_fed or any(wall.returns or wall.periodic for wall in problem.all_walls)
    near = _LARGEST if whole or hi <= lo else (hi - lo) / 4
    lower, upper = problem.intervals[0]
    return lower if lo - lower < near else lo, upper if upper - hi < near else hi


def only_survives(problem: Problem) -> bool:
    """Whether mass leaves or grows with nothing to balance it, so that only its shape settles."""
    leaks = any(wall.leaks and not wall.returns for wall in problem.all_walls)
    return bool(leaks or problem.loss_term) and not problem.is_fed


def is_plain(reference: ReferenceProblem) -> bool:
    """Whether paths are continuous and all alike, between fixed walls that are no ring."""
    problem = reference.user
    goes_round = any(wall.periodic or wall.returns for wall in problem.all_walls)
    return not (reference.frame or problem.jump_terms or problem.spreads or goes_round)
