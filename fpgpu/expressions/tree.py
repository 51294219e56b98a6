"""The tree of a parsed expression."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Node:
    """A number, a variable, or a function of further nodes."""

    label: str
    names: frozenset[str] = frozenset()
    function: Callable[..., Any] | None = None
    children: tuple["Node", ...] = ()
    value: float = 0.0

    def __call__(self, scope: Mapping[str, Any]) -> Any:
        if self.function is not None:
            return self.function(*[child(scope) for child in self.children])
        return scope[self.label] if self.names else np.float64(self.value)

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(node.children)


def apply(label: str, function: Callable[..., Any], *children: Node) -> Node:
    """The node for `function(*children)`."""
    return Node(label, frozenset().union(*(child.names for child in children)), function, children)
