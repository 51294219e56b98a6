"""Write an expression as a sum of products a·g(x), where only the weights a change in a run.

The parameters may appear in either factor. Each g is then sampled once, and a step costs only
the few numbers a.
"""

from collections.abc import Set
from functools import reduce
from itertools import zip_longest
from operator import mul
from typing import NamedTuple

import numpy as np

from fpgpu.expressions.tree import ONE, ZERO, Node, apply, variable

_MOST_PRODUCTS = 16  # Free: multiplying out sums could otherwise take for ever.


class Product(NamedTuple):
    """weight·shape(x)"""

    weight: Node
    shape: Node


def separate(tree: Node, changing: Set[str], most: int) -> tuple[Node, list[Product]] | None:
    """The part of `tree` without the `changing` names, and at `most` so many products."""
    for products in (_products(tree, changing), _powers_of_x(tree, most)):
        if products is None:
            continue
        constant = sum((a * g for a, g in products if not a.names & changing), ZERO)
        varying = [each for each in products if each.weight.names & changing]
        uniform = [a * g for a, g in varying if "x" not in g.names]
        shaped = [each for each in varying if "x" in each.shape.names]
        shaped += [Product(sum(uniform, ZERO), ONE)] * bool(uniform)
        if 0 < len(shaped) <= most:
            return constant, shaped
    return None


def _products(node: Node, changing: Set[str]) -> list[Product] | None:
    if "x" not in node.names:
        return [Product(node, ONE)]
    if not node.names & changing:
        return [Product(ONE, node)]
    parts = [expanded for child in node.children if (expanded := _products(child, changing))]
    if len(parts) < len(node.children):
        return None
    match node.label, parts:
        case "add", [left, right]:
            products = left + right
        case "subtract", [left, right]:
            products = left + [Product(-a, g) for a, g in right]
        case "negative", [inner]:
            products = [Product(-a, g) for a, g in inner]
        case "multiply", [left, right]:
            products = [Product(a * b, g * h) for a, g in left for b, h in right]
        case "divide", [left, [(b, h)]]:
            products = [Product(a / b, g / h) for a, g in left]
        case (("sin" | "cos"), [angles]):
            return _wave(node.label, [a * g for a, g in angles], changing)
        case _:
            return None
    return products if len(products) <= _MOST_PRODUCTS else None


def _wave(label: str, angles: list[Node], changing: Set[str]) -> list[Product] | None:
    """sin(a + g) = cos a sin g + sin a cos g, and cos(a + g) = cos a cos g − sin a sin g."""
    if any("x" in each.names and each.names & changing for each in angles):
        return None
    a, g = (sum((each for each in angles if ("x" in each.names) == x), ZERO) for x in (False, True))
    sin_a, sin_g = (apply("sin", np.sin, each) for each in (a, g))
    cos_a, cos_g = (apply("cos", np.cos, each) for each in (a, g))
    if label == "sin":
        return [Product(cos_a, sin_g), Product(sin_a, cos_g)]
    return [Product(cos_a, cos_g), Product(-sin_a, sin_g)]


def _powers_of_x(tree: Node, most: int) -> list[Product] | None:
    """A polynomial, as any is between moving walls, with each power's terms gathered."""

    def times(left: list[Node], right: list[Node]) -> list[Node]:
        product = [ZERO] * (len(left) + len(right) - 1)
        for i, a in enumerate(left):
            for j, b in enumerate(right):
                product[i + j] += a * b
        return product

    def weights(node: Node) -> list[Node] | None:
        if "x" not in node.names or node.function is None:
            return [ZERO, ONE] if "x" in node.names else [node]
        parts = [product for child in node.children if (product := weights(child))]
        match node.label, parts if len(parts) == len(node.children) else None:
            case (("add" | "subtract") as label, [left, right]):
                pairs = zip_longest(left, right, fillvalue=ZERO)
                product = [a + b if label == "add" else a - b for a, b in pairs]
            case "negative", [inner]:
                product = [-each for each in inner]
            case "multiply", [left, right]:
                product = times(left, right)
            case "divide", [left, [divisor]]:
                product = [each / divisor for each in left]
            case "power", [base, [power]] if any(map(power.is_number, range(1, most))):
                product = reduce(times, [base] * int(power.value))
            case _:
                return None
        return product if len(product) <= most else None

    product = weights(tree)
    x = variable("x")
    return product and [Product(a, reduce(mul, [x] * k, ONE)) for k, a in enumerate(product)]  # type: ignore[return-value]
