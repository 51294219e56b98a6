"""The tree of a parsed expression."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Node:
    """A number, a variable, or a function of further nodes. Arithmetic on nodes builds trees.

    `mean(f)` is a variable, whose value the solver supplies. It holds f as `averaged`.
    """

    label: str
    names: frozenset[str] = frozenset()
    function: Callable[..., Any] | None = None
    children: tuple["Node", ...] = ()
    value: float = 0.0
    averaged: "Node | None" = None

    def __call__(self, scope: Mapping[str, Any], known: dict["Node", Any] | None = None) -> Any:
        """The value. A tree may hold a part many times, so small ones are kept in `known`."""
        if self.function is None:
            return scope[self.label] if self.names else np.float64(self.value)
        known = {} if known is None else known
        if self in known:
            return known[self]
        value = self.function(*[child(scope, known) for child in self.children])
        if self.names.isdisjoint("xyu"):
            known[self] = value
        return value

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, each once."""
        pending = [self]
        seen = set()
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                yield node
                pending.extend(node.children)

    def is_number(self, value: float) -> bool:
        """Whether this is that very number."""
        return self.function is None and not self.names and self.value == value

    def __neg__(self) -> "Node":
        return self if self.is_number(0) else apply("negative", np.negative, self)

    def __add__(self, other: "Node") -> "Node":
        if self.is_number(0) or other.is_number(0):
            return self if other.is_number(0) else other
        return apply("add", np.add, self, other)

    def __sub__(self, other: "Node") -> "Node":
        if self.is_number(0) or other.is_number(0):
            return self if other.is_number(0) else -other
        return apply("subtract", np.subtract, self, other)

    def __mul__(self, other: "Node") -> "Node":
        if self.is_number(0) or other.is_number(1):
            return self
        if other.is_number(0) or self.is_number(1):
            return other
        return apply("multiply", np.multiply, self, other)

    def __truediv__(self, other: "Node") -> "Node":
        if self.is_number(0) or other.is_number(1):
            return self
        return apply("divide", np.divide, self, other)


def apply(label: str, function: Callable[..., Any], *children: Node) -> Node:
    """The node for `function(*children)`."""
    return Node(label, frozenset().union(*(child.names for child in children)), function, children)


def number(value: float) -> Node:
    """The node for a number."""
    return Node("number", value=value)


def variable(name: str, averaged: Node | None = None) -> Node:
    """The node for a name."""
    return Node(name, frozenset([name]), averaged=averaged)


ZERO = number(0.0)
ONE = number(1.0)
