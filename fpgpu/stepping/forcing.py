"""Find where coefficients change in time, so that no step passes over a pulse.

Error control cannot see what no step samples. So the coefficients are scanned first, which
is cheap, and steps are placed on every feature. In an expression, the moments at which a
sum or a comparison changes sign are searched closely, which finds a pulse of any width.
"""

from collections.abc import Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.discretization.equation import DiscreteEquation
from fpgpu.errors import ProblemError
from fpgpu.expressions.tree import Node, apply

EXPRESSION_SCAN, CALLABLE_SCAN = 4096, 32768
_MOST_SAMPLES = 4_000_000
_PROBE_BUDGET = 2**22
# As shares of a signal's range: the change between two samples that calls for a third,
# and how far a signal may bend away from a straight line within one step.
_STEEP, _BENT = 0.1, 0.004
_GOLDEN = (5**0.5 - 1) / 2


def forcing_nodes(equation: DiscreteEquation, outputs: Array) -> tuple[Array, Array]:
    """Times between which the coefficients are nearly linear, and the moment before each jump."""
    signals = _Signals(equation)
    times = _scan(outputs, signals.scan)
    times = np.unique(np.concatenate([times, *_near_sign_changes(equation, signals.nodes, times)]))
    times, values, steep = _refine(signals, times[(times > 0) & (times <= outputs[-1])])

    kept = np.zeros(len(times), bool)
    kept[[0, -1]] = kept[steep] = kept[steep + 1] = True
    while True:
        nodes = np.flatnonzero(kept)
        chords = np.stack([np.interp(times, times[nodes], each[nodes]) for each in values.T], 1)
        bent = np.maximum.reduceat(np.abs(values - chords).max(axis=1), nodes)[:-1] > _BENT
        if not bent.any():
            break
        kept[(nodes[:-1] + nodes[1:])[bent] // 2] = True
    kept[0] = kept[steep + 1] = False
    kept[steep] = True
    return times[kept], times[steep]


def _scan(outputs: Array, count: int) -> Array:
    """Uneven samples, which no oscillation can hide between: over all time, and over early time."""
    index = np.arange(count)
    even = (index + 0.25 + 0.5 * (index * index * _GOLDEN % 1)) / count
    first = outputs[outputs > 0][0]
    early = first / 1000 * (1000 * outputs[-1] / first) ** even[::2]
    return np.unique(np.concatenate([outputs[-1] * even, early, outputs[outputs > 0]]))


class _Signals:
    """A few numbers for each time, which change whenever any coefficient does."""

    def __init__(self, equation: DiscreteEquation) -> None:
        problem, block = equation.problem, equation.block
        self._terms = [term for term in problem.terms if "t" in term.names]
        trees = [term.tree for term in self._terms if term.tree]
        self.scan = EXPRESSION_SCAN if len(trees) == len(self._terms) else CALLABLE_SCAN

        def in_time_only(node: Node) -> bool:
            return "t" in node.names and not node.names & set(problem.axes)

        everything = [node for tree in trees for node in tree.walk()]
        self.nodes = [node for node in everything if in_time_only(node)]
        # Factors that are the same everywhere count on their own, for the probes may miss
        # the few cells in which they act.
        self._factors = [node for node in self.nodes if node.label == "compare"]
        for node in everything:
            if not in_time_only(node):
                self._factors += [
                    part for part in node.children if in_time_only(part) and part.children
                ]

        swept = any(term.names & set(block.values) for term in self._terms)
        members = len(block) if swept else 1
        probes = int(np.clip(_PROBE_BUDGET // (members * self.scan), 8, 256))
        self._width = members * probes
        self._scope = equation.parameters((1, -1, 1))
        spreads = [(np.arange(probes) + 0.5) / probes, np.arange(1, probes + 1) * _GOLDEN % 1]
        for name, axis, spread in zip(problem.axes, equation.grid.axes, spreads, strict=False):
            self._scope[name] = axis.centres[(spread * axis.cells).astype(int)][None, None]
        self._mixture = np.random.default_rng(0).standard_normal((2, self._width))

    def __call__(self, times: Array) -> Array:
        batches = np.array_split(times, -(-len(times) * self._width // 2**18))
        return np.concatenate([self._at(batch) for batch in batches if len(batch)])

    def _at(self, times: Array) -> Array:
        scope = self._scope | {"t": times[:, None, None]}
        columns = []
        for values in [term(scope, 3) for term in self._terms] + [
            node(scope) for node in self._factors
        ]:
            flat = np.broadcast_to(values, (len(times), *values.shape[1:])).reshape(len(times), -1)
            columns += [np.vecdot(flat, row[: flat.shape[1]]) for row in self._mixture]
        # A coefficient that is not finite gets its own message once a step samples it.
        return np.asarray(np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0))


def _switch(node: Node) -> Node | None:
    """A function whose sign changes where `node` may hide something sudden."""
    if node.label == "sum":
        return node
    if node.label == "compare":
        return apply("sum", np.subtract, *node.children)
    if node.label in ("mod", "floor", "ceil"):
        return apply("sum", lambda a, b=1.0: np.mod(a / b, 1) - 0.5, *node.children)
    return None


def _near_sign_changes(
    equation: DiscreteEquation, nodes: list[Node], times: Array
) -> Iterator[Array]:
    """Times that close in geometrically on each sign change, from both sides."""
    for switch in filter(None, map(_switch, nodes)):
        positive = switch(equation.parameters((1, -1)) | {"t": times[:, None]}) > 0
        before, member = np.nonzero(positive[1:] != positive[:-1])
        if not 0 < len(before) <= _MOST_SAMPLES // 40:
            continue
        scope = equation.parameters((-1,))
        scope |= {name: each[member] for name, each in equation.block.values.items()}
        low, high = times[before], times[before + 1]
        reach = high - low
        for _ in range(56):
            middle = (low + high) / 2
            same = (switch(scope | {"t": middle}) > 0) == positive[before, member]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        offsets = reach[:, None] * np.geomspace(1, 1e-10, int(np.clip(4096 // len(low), 3, 64)))
        yield from (low, high, (low[:, None] - offsets).ravel(), (high[:, None] + offsets).ravel())


def _refine(signals: _Signals, times: Array) -> tuple[Array, Array, Array]:
    """Halve each steep interval. Returns the samples, their scaled signals, and the jumps."""
    values = signals(times)
    while True:
        # Changes at the level of rounding are none.
        scale = np.maximum(np.ptp(values, axis=0), 1e-9 * np.abs(values).max(axis=0) + 1e-300)
        steep = np.flatnonzero((np.abs(np.diff(values, axis=0)) > _STEEP * scale).any(axis=1))
        middles = (times[steep] + times[steep + 1]) / 2
        room = (times[steep] < middles) & (middles < times[steep + 1])
        if not room.any():
            return times, values / scale, steep
        if len(times) + room.sum() > _MOST_SAMPLES:
            raise ProblemError(
                "The coefficients change too often in this run to choose steps for. "
                "Shorten the run, or give dt."
            )
        values = np.insert(values, steep[room] + 1, signals(middles[room]), axis=0)
        times = np.insert(times, steep[room] + 1, middles[room])
