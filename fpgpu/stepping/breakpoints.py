"""Find where coefficients change in time, so that no step passes over a pulse.

Error control cannot see what no step samples. So the coefficients are scanned first, which is
cheap, and steps are placed on every feature. Expressions are also evaluated on intervals, which
finds a pulse of any width.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.equation import Equation
from fpgpu.errors import ProblemError
from fpgpu.expressions.intervals import deciding_names, survey, watched_nodes
from fpgpu.expressions.separation import separate
from fpgpu.expressions.tree import Node
from fpgpu.quadrature.panels import CELL_VARIATION, Integrands

EXPRESSION_SCAN = 4096  # Free: samples in time of an expression, which is also bounded between them
CALLABLE_SCAN = 32768  # Free: the same for a callable
_MOST_SAMPLES = 4_000_000  # Free: in time, after refining
_PROBE_BUDGET = 2**22  # Free: values of one term in the scan
# Free: a change of this share of a signal's range between two samples calls for a third.
_STEEP = 0.1
# Free: within one step, a signal may bend away from a straight line by this share of its range.
_BENT = 0.004
_GOLDEN = (5**0.5 - 1) / 2  # Derived: its multiples cover an interval the most evenly.
_SAMPLES_PER_INTERVAL = 16  # Free: of the scan, in each interval that is evaluated as a whole
_MOST_WEIGHTS = 8  # Free: a term with more products is probed like any other.
_PLACES = 3  # Free: at which terms that depend on position are searched in time
_PARTS = 8  # Free: into which a window is cut
_BRIEFEST = 1e-10  # Free: as a share of the run. Features closer together than this are one.
_PULSE_STEPS = 4  # Free: a pulse needs this many steps for longer ones to notice it.


def breakpoints(equation: Equation, outputs: Array) -> tuple[Array, Array]:
    """Times between which the coefficients are nearly linear, and the moment before each jump."""
    signals = Signals(equation)
    times = _scan(outputs, signals.scan)
    edges = np.concatenate([[0], times[:-1:_SAMPLES_PER_INTERVAL], times[-1:]])
    times = np.unique(np.concatenate([times, *_panel_ends(equation, edges)]))
    times, values, steep = _refine(signals, times[(times > 0) & (times <= outputs[-1])])

    kept = np.zeros(len(times), bool)
    kept[[0, -1]] = kept[steep] = kept[steep + 1] = True
    while True:
        nodes = np.flatnonzero(kept)
        chords = np.array([np.interp(times, times[nodes], each[nodes]) for each in values])
        bent = np.maximum.reduceat(np.abs(values - chords).max(axis=0), nodes)[:-1] > _BENT
        if not bent.any():
            break
        kept[(nodes[:-1] + nodes[1:])[bent] // 2] = True
    kept[0] = kept[steep + 1] = False
    kept[steep] = True
    opening, closing = _windows(equation, outputs[-1]).T
    within = np.linspace(opening, closing, _PARTS + 1)
    jumps = np.union1d(times[steep], within[[0, -1]])
    return np.union1d(times[kept], within[(within > 0) & (within < outputs[-1])]), jumps


def _scan(outputs: Array, count: int) -> Array:
    """Uneven samples, which no oscillation can hide between: over all time, and over early time."""
    index = np.arange(count)
    even = (index + 0.25 + 0.5 * (index * index * _GOLDEN % 1)) / count
    first = outputs[outputs > 0][0]
    early = first / 1000 * (1000 * outputs[-1] / first) ** even[::2]
    return np.unique(np.concatenate([outputs[-1] * even, early, outputs[outputs > 0]]))


class Signals:
    """A few numbers for each time, which change whenever any coefficient does."""

    def __init__(self, equation: Equation) -> None:
        problem = equation.problem
        block = equation.block
        self._terms = list(problem.forcing_terms)
        trees = [term.tree for term in self._terms if term.tree]
        self.scan = EXPRESSION_SCAN if len(trees) == len(self._terms) else CALLABLE_SCAN

        def in_time_only(node: Node) -> bool:
            return "t" in node.names and not node.names & set(problem.axes)

        everything = [node for tree in trees for node in tree.walk()]
        # Factors that are the same everywhere count on their own, for the probes may miss
        # the few cells in which they act.
        self._factors = [
            node for node in everything if in_time_only(node) and node.label == "compare"
        ]
        for node in everything:
            if not in_time_only(node):
                self._factors += [
                    part for part in node.children if in_time_only(part) and part.children
                ]
        swept = any(term.names & set(block.values) for term in self._terms)
        # A sum of products a(t)·g(x) changes just as its weights do, so it needs no probes.
        for term in self._terms if problem.dimensions == 1 else ():
            if (
                term.tree
                and "u" not in term.names
                and (parts := separate(term.tree, {"t"}, _MOST_WEIGHTS))
            ):
                self._terms = [each for each in self._terms if each is not term]
                self._factors += [each.weight for each in parts[1]]
        self._factors = list(dict.fromkeys(self._factors))

        members = len(block) if swept else 1
        probes = int(np.clip(_PROBE_BUDGET // (members * self.scan), 8, 256))
        self._width = members * (probes if self._terms else 1)
        self._scope = equation.parameters((1, -1, 1))
        for name, axis, spread in zip(
            problem.axes, equation.grid.axes, _spreads(probes), strict=False
        ):
            self._scope[name] = axis.centres[(spread * axis.cells).astype(int)][None, None]
        self._mixture = np.random.default_rng(0).standard_normal((2, self._width))

    def __call__(self, times: Array) -> Array:
        """As (signal, time)."""
        batches = np.array_split(times, -(-len(times) * self._width // 2**18))
        return np.hstack([self._at(batch) for batch in batches if len(batch)])

    def _at(self, times: Array) -> Array:
        scope = self._scope | {"t": times[:, None, None]}
        signals = []
        for values in [term(scope, 3) for term in self._terms] + [
            node(scope) for node in self._factors
        ]:
            flat = np.broadcast_to(values, (len(times), *values.shape[1:])).reshape(len(times), -1)
            mixture = self._mixture[: flat.shape[1], : flat.shape[1]]
            signals += [np.vecdot(flat, row) if row.size > 1 else flat[:, 0] for row in mixture]
        # A coefficient that is not finite gets its own message once a step samples it.
        return np.asarray(np.nan_to_num(np.stack(signals), posinf=0, neginf=0))


def _in_time(equation: Equation, callables: bool) -> Integrands:
    """The terms as functions of t, for each member at a few places."""
    problem = equation.problem
    terms = [each for each in problem.forcing_terms if callables or each.tree]
    scope = equation.parameters((-1, 1))
    for name, axis, spread in zip(
        problem.axes, equation.grid.axes, _spreads(_PLACES), strict=False
    ):
        scope[name] = axis.centres[(spread * axis.cells).astype(int)][None]
    return Integrands(terms, ["t"], scope, 2)


def _spreads(count: int) -> list[Array]:
    """Shares of each axis, which together cover the domain evenly."""
    irregular = (np.arange(1, count + 1) * step % 1 for step in (_GOLDEN, 2**0.5))
    return [(np.arange(count) + 0.5) / count, *irregular]


def _panel_ends(equation: Equation, edges: Array) -> Iterator[Array]:
    """Times that close in on each jump and each steep feature of the expressions."""
    integrands = _in_time(equation, callables=False)
    if verdict := integrands.suspects([edges]):
        for panels in integrands.panels([edges], verdict.rough):
            lo = panels.lo[0, panels.needed]
            hi = panels.hi[0, panels.needed]
            yield from (lo, (lo + hi) / 2, hi)


def _windows(equation: Equation, end: float) -> Array:
    """The spans of time, as (span, 2), in which a feature may be anywhere in the domain.

    A spot that is narrow in space and time together can lie between all the probes.
    """
    problem = equation.problem
    spans = [np.empty((0, 2))]
    box: dict[str, Any] = {
        name: axis.edges[[0, -1]]
        for name, axis in zip(problem.axes, equation.grid.axes, strict=True)
    }
    trees = [term.tree for term in problem.forcing_terms if term.tree]
    for node in (each for tree in trees for each in watched_nodes(tree, ["t"])):
        if not (names := deciding_names([node])).intersection(box):
            continue
        row = np.arange(len(equation.block) if names & set(equation.block.values) else 1)
        lo = np.zeros(len(row))
        width = end
        while len(row) and width > _BRIEFEST * end and len(row) < _MOST_SAMPLES // 100:
            scope = equation.parameters((-1,))
            scope |= {name: each[row] for name, each in equation.block.values.items()}
            during, *moments = (
                survey(
                    [node], scope, box | {"t": (lo + a * width, lo + b * width)}, CELL_VARIATION
                ).rough
                for a, b in ((0, 1), (0, 0), (_GOLDEN, _GOLDEN), (1, 1))
            )
            throughout = np.broadcast_to(np.all(moments, axis=0), row.shape)
            if width < end:
                spans.append(np.stack([lo[throughout], lo[throughout] + width], axis=1))
            cut = during & ~throughout
            width = width / _PARTS
            row = np.repeat(row[cut], _PARTS)
            lo = (lo[cut, None] + width * np.arange(_PARTS)).ravel()
    joined = np.concatenate(spans)
    joined = joined[np.argsort(joined[:, 0])]
    reached = np.maximum.accumulate(joined[:, 1])
    opens = joined[:, 0] > np.append(-np.inf, reached[:-1]) + _BRIEFEST * end
    # The search stops short of each end, and a step that ended just inside would be fed throughout.
    margin = _BRIEFEST * end * _PARTS
    return np.stack([joined[opens, 0] - margin, reached[np.roll(opens, -1)] + margin], axis=1)


def misses_pulse(equation: Equation, ends: Array) -> tuple[bool, bool]:
    """Whether steps that end at `ends` may pass over a pulse, and whether they meet a jump.

    Longer steps would pass over the same, so comparing with them cannot show it.
    """
    edges = np.append(0, ends)
    integrands = _in_time(equation, callables=True)
    brief = _PULSE_STEPS * np.diff(edges).max()
    if (np.diff(_windows(equation, ends[-1])) < brief).any():
        return True, True
    if not (verdict := integrands.suspects([edges])):
        return False, False
    sudden = verdict.jump | (verdict.pole & ~np.logical_and.accumulate(verdict.pole, axis=1))
    if verdict.steep.any() or not sudden.any():
        return bool(verdict.steep.any()), False
    for panels in integrands.panels([edges], sudden):
        gaps = np.diff(panels.lo[0, panels.needed])
        if ((gaps > _BRIEFEST * ends[-1]) & (gaps < brief)).any():
            return True, True
    return False, True


def _refine(signals: Signals, times: Array) -> tuple[Array, Array, Array]:
    """Halve each steep interval. Returns the samples, their scaled signals, and the jumps."""
    values = signals(times)
    while True:
        # Changes at the level of rounding are none.
        scale = np.maximum(np.ptp(values, axis=1), 1e-9 * np.abs(values).max(axis=1) + 1e-300)
        scale = scale[:, None]
        steep = np.flatnonzero((np.abs(np.diff(values)) > _STEEP * scale).any(axis=0))
        middles = (times[steep] + times[steep + 1]) / 2
        room = (times[steep] < middles) & (middles < times[steep + 1])
        if not room.any():
            return times, values / scale, steep
        if len(times) + room.sum() > _MOST_SAMPLES:
            raise ProblemError(
                "The coefficients change too often in this run to choose steps for. "
                "Shorten the run, or give dt."
            )
        values = np.insert(values, steep[room] + 1, signals(middles[room]), axis=1)
        times = np.insert(times, steep[room] + 1, middles[room])
