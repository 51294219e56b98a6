"""Write an expression as a sum of products a(t)·g(x), where it is one.

The parameters may appear in either factor. Each g is then sampled once, and a step costs only
the few numbers a.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from fpgpu.expressions.tree import Node, apply

_ONE = Node("number", value=1.0)
_MOST_PRODUCTS = 16  # Multiplying out sums could otherwise take for ever.


class Product(NamedTuple):
    """weight(t)·shape(x)"""

    weight: Node
    shape: Node


def separate(tree: Node) -> tuple[Node, list[Product]] | None:
    """The part of `tree` that is constant in time, and products that make up the rest."""
    products = _products(tree)
    if products is None:
        return None
    constant = _sum([_times(*each) for each in products if "t" not in each.weight.names])
    varying = [each for each in products if "t" in each.weight.names]
    uniform = [_times(*each) for each in varying if "x" not in each.shape.names]
    shaped = [each for each in varying if "x" in each.shape.names]
    return constant, shaped + [Product(_sum(uniform), _ONE)] * bool(uniform)


def _products(node: Node) -> list[Product] | None:
    if "x" not in node.names:
        return [Product(node, _ONE)]
    if "t" not in node.names:
        return [Product(_ONE, node)]
    parts = [found for child in node.children if (found := _products(child))]
    if len(parts) < len(node.children):
        return None
    match node.label, parts:
        case "add", [left, right]:
            products = left + right
        case "subtract", [left, right]:
            products = left + _negated(right)
        case "negative", [inner]:
            products = _negated(inner)
        case "multiply", [left, right]:
            products = [Product(_times(a, b), _times(g, h)) for a, g in left for b, h in right]
        case "divide", [left, [(b, h)]]:
            products = [Product(_over(a, b), _over(g, h)) for a, g in left]
        case (("sin" | "cos"), [angles]):
            return _wave(node.label, [_times(*each) for each in angles])
        case _:
            return None
    return products if len(products) <= _MOST_PRODUCTS else None


def _wave(label: str, angles: list[Node]) -> list[Product] | None:
    """sin(a + g) = cos a sin g + sin a cos g, and cos(a + g) = cos a cos g − sin a sin g."""
    if any({"x", "t"} <= each.names for each in angles):
        return None
    a, g = (_sum([each for each in angles if ("x" in each.names) == x]) for x in (False, True))
    sin_a, sin_g = (apply("sin", np.sin, each) for each in (a, g))
    cos_a, cos_g = (apply("cos", np.cos, each) for each in (a, g))
    if label == "sin":
        return [Product(cos_a, sin_g), Product(sin_a, cos_g)]
    return [Product(cos_a, cos_g), *_negated([Product(sin_a, sin_g)])]


def _negated(products: list[Product]) -> list[Product]:
    return [Product(apply("negative", np.negative, a), g) for a, g in products]


def _sum(nodes: list[Node]) -> Node:
    return reduce(lambda a, b: apply("add", np.add, a, b), nodes) if nodes else Node("number")


def _times(a: Node, b: Node) -> Node:
    return b if a is _ONE else a if b is _ONE else apply("multiply", np.multiply, a, b)


def _over(a: Node, b: Node) -> Node:
    return a if b is _ONE else apply("divide", np.divide, a, b)
