"""Evaluate a tree on intervals, to find where it jumps, turns sharply or has a pole.

Sampling can miss a narrow feature, and interval arithmetic (Moore 1966) cannot: each node gets a
range that holds all its values on a box. Sums, products and whole powers are smooth. Any other
function is smooth on a box if its argument varies little there, and crosses no switch.
"""

import itertools
from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fpgpu.expressions.tree import Node

Range: TypeAlias = tuple[Any, Any]

_POLYNOMIAL = {"add", "subtract", "multiply", "negative", "where", "logic", "chain", "not"}
_STEPS = {"compare", "sign", "heaviside", "floor", "ceil", "floor_divide"}
_EXPONENTIAL = {"exp", "expm1", "sinh", "cosh", "tanh", "erf", "erfc"}
_EXTREME_AT_ZERO = {"abs", "cosh", "power", "hypot"}
# Where each function with a branch point has it, as a value of |argument| or of the argument
_BRANCH_AT_ZERO = {"log", "log2", "log10", "sqrt", "cbrt"}
_BRANCH_AT_ONE = {"asin", "acos", "atanh", "acosh"}
# Derived: beyond this argument an exponential is negligible, or its reciprocal is.
_SATURATED = 40.0
# Free: how far a wave's phase may turn, as a share of the variation allowed. That is a quarter wave
# on a cell.
_PHASE = 0.6
# Free: the same for how much of its distance from a singularity an argument may cover
_APPROACH = 0.4


class Verdict(NamedTuple):
    """Which boxes may hold a jump or a kink, a steep smooth feature, and a singularity."""

    jump: Any = False
    steep: Any = False
    pole: Any = False

    def merged(self, other: "Verdict") -> "Verdict":
        """What either of two verdicts suspects."""
        return Verdict(*(a | b for a, b in zip(self, other, strict=True)))

    @property
    def rough(self) -> Any:
        """Any of the three."""
        return self.jump | self.steep | self.pole


def _is_whole_power(node: Node) -> bool:
    if node.label != "power" or node.children[1].names:
        return False
    with np.errstate(all="ignore"):
        exponent = float(node.children[1]({}))
    return exponent >= 0 and exponent.is_integer()


def _watched(node: Node) -> tuple[Node, ...]:
    """The arguments whose ranges decide whether `node` is smooth."""
    if node.label in _POLYNOMIAL or _is_whole_power(node):
        return ()
    return node.children[1:] if node.label == "divide" else node.children


def watched_nodes(tree: Node, along: Collection[str]) -> list[Node]:
    """The nodes that could make `tree` rough along some variables. A polynomial has none."""
    return [
        node
        for node in tree.walk()
        if any(not part.names.isdisjoint(along) for part in _watched(node))
    ]


def deciding_names(nodes: list[Node]) -> frozenset[str]:
    """The variables on which a survey of these nodes depends."""
    return frozenset().union(*(part.names for node in nodes for part in _watched(node)))


def steps_in(nodes: list[Node]) -> list[Node]:
    """Those of the nodes that jump, and have no mere kink."""
    return [node for node in nodes if node.label in {*_STEPS, "mod"}]


def can_jump(nodes: list[Node]) -> bool:
    """Whether any of these nodes has a jump or a kink somewhere."""
    return any(node.label in {*_STEPS, "mod", "abs", "min", "max", "clip"} for node in nodes)


def survey(
    nodes: list[Node],
    scope: Mapping[str, Any],
    box: Mapping[str, Range],
    variation: float,
    saturate: bool = True,
) -> Verdict:
    """Judge `watched_nodes` on boxes. The variables that are not in `box` come from `scope`.

    `variation` is how far the argument of an exponential may vary on a box that counts as smooth.
    Without `saturate`, even an exponential that is negligible there counts.
    """
    ranges = _Ranges(scope, box, _SATURATED if saturate else np.inf)
    with np.errstate(all="ignore"):
        return reduce(
            Verdict.merged, (_judge(node, ranges, variation) for node in nodes), Verdict()
        )


class _Ranges:
    """The range of each node, worked out once."""

    def __init__(self, scope: Mapping[str, Any], box: Mapping[str, Range], limit: float) -> None:
        self._scope = scope
        self._box = box
        self._limit = limit
        self._known: dict[int, Range] = {}

    def __call__(self, node: Node) -> Range:
        if id(node) not in self._known:
            self._known[id(node)] = self._enclose(node)
        return self._known[id(node)]

    def argument(self, node: Node) -> Range:
        """The range of an exponential's argument, cut where nothing more can happen."""
        low, high = self(node.children[0])
        return np.clip(low, -self._limit, self._limit), np.clip(high, -self._limit, self._limit)

    def _enclose(self, node: Node) -> Range:
        if node.names.isdisjoint(self._box):
            return (node(self._scope),) * 2
        if node.function is None:
            return self._box[node.label]
        label = node.label
        function = node.function
        parts = [self.argument(node)] if label in _EXPONENTIAL else list(map(self, node.children))
        if label in ("add", "logic", "chain", "min", "max", "clip"):  # Rising in every argument
            lows, highs = zip(*parts, strict=True)
            return function(*lows), function(*highs)
        if label in ("subtract", "compare"):
            (a, b), (c, d) = parts
            return _hull([function(a, d), function(b, c)])
        if label == "where":
            (low, high), chosen, other = parts
            always = (low > 0) | (high < 0)
            never = (low == 0) & (high == 0)
            ends = [np.where(never, b, a) for a, b in zip(chosen, other, strict=True)]
            return _hull(
                ends + [np.where(always, a, b) for a, b in zip(chosen, other, strict=True)]
            )

        if label in _BRANCH_AT_ZERO - {"cbrt"}:  # A range may be wider than the true one.
            parts = [(np.maximum(parts[0][0], 0), parts[0][1])]
        corners = [
            (low,) if low is high else (low, high, np.clip(0, low, high))[: 2 + turns]
            for turns in [label in _EXTREME_AT_ZERO]
            for low, high in parts
        ]
        low, high = _hull([function(*corner) for corner in itertools.product(*corners)])
        if label in ("sin", "cos"):
            crest = np.pi / 2 * (label == "sin")
            low = np.where(_holds(parts[0], crest + np.pi, 2 * np.pi), -1, low)
            return low, np.where(_holds(parts[0], crest, 2 * np.pi), 1, high)
        if label == "mod":
            wraps = _wraps(*parts)
            (least, most) = _hull([0, *parts[1]])
            return np.where(wraps, least, low), np.where(wraps, most, high)
        unbounded = self._unbounded(label, parts)
        return np.where(unbounded, -np.inf, low), np.where(unbounded, np.inf, high)

    @staticmethod
    def _unbounded(label: str, parts: list[Range]) -> Any:
        if label in ("divide", "floor_divide"):
            return _spans_zero(parts[1])
        if label == "power":
            return _spans_zero(parts[0]) & (parts[1][0] < 0)
        if label == "atan2":
            return _spans_zero(parts[0]) & (parts[1][0] < 0)
        return _holds(parts[0], np.pi / 2, np.pi) if label == "tan" else False


def _hull(values: list[Any]) -> Range:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _spans_zero(part: Range) -> Any:
    return (part[0] <= 0) & (part[1] >= 0)


def _holds(part: Range, point: float, period: float) -> Any:
    """Whether a range holds `point` or a copy of it some periods away."""
    return np.floor((part[1] - point) / period) >= np.ceil((part[0] - point) / period)


def _wraps(value: Range, modulus: Range) -> Any:
    low, high = _hull([np.floor(a / b) for a in value for b in modulus])
    return low < high


def _nears(part: Range, singular: float, variation: float, offset: float = 0.0) -> Any:
    """Whether a range is wide beside its distance from a singularity, `offset` off the axis."""
    distance = np.abs(np.clip(singular, *part) - singular) + offset
    return part[1] - part[0] > _APPROACH * variation * distance


def _overlap(a: Range, b: Range) -> Any:
    return (a[0] < b[1]) & (b[0] < a[1])


def _judge(node: Node, ranges: _Ranges, variation: float) -> Verdict:
    label = node.label
    parts = list(map(ranges, _watched(node)))
    first = parts[0]
    if label in _STEPS:
        return Verdict(jump=np.less(*ranges(node)))
    if label == "mod":
        return Verdict(jump=_wraps(*parts))
    if label in ("abs", "min", "max", "clip"):
        others = parts[1:] or [(0, 0)]
        return Verdict(jump=reduce(np.logical_or, (_overlap(first, each) for each in others)))
    if label in _EXPONENTIAL:
        low, high = ranges.argument(node)
        return Verdict(steep=high - low > variation)
    if label in ("sin", "cos", "tan"):
        pole = (
            _nears(_hull([np.cos(end) for end in first]), 0, variation) if label == "tan" else False
        )
        return Verdict(steep=first[1] - first[0] > _PHASE * variation, pole=pole)
    if label in ("atan", "asinh"):
        return Verdict(steep=_nears(first, 0, variation, offset=1))
    if label in _BRANCH_AT_ONE:
        return Verdict(pole=_nears(first, -1, variation) | _nears(first, 1, variation))
    if label in ("hypot", "atan2"):
        return Verdict(pole=_nears(ranges(node), 0, variation, offset=label == "atan2"))
    if label == "power":
        # aᵇ = exp(b log a), and a whole exponent that is a parameter is as smooth as any other.
        (low, high) = parts[1]
        base = np.log(np.abs(first[1]))
        swing = np.clip(high * base, -_SATURATED, _SATURATED)
        swing = swing - np.clip(low * base, -_SATURATED, _SATURATED)
        whole = (low == high) & (low >= 0) & (low == np.round(low))
        return Verdict(steep=np.abs(swing) > variation, pole=_nears(first, 0, variation) & ~whole)
    return Verdict(pole=_nears(first, -1 if label == "log1p" else 0, variation))
