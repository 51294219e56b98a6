"""New trees from old: substitution and derivatives."""

import dataclasses
from collections.abc import Mapping
from functools import cache

from fpgpu.expressions.parser import parse
from fpgpu.expressions.tree import ONE, ZERO, Node, apply, variable

# The slope of each function along its arguments a, b and c. Those not listed are level in steps.
_SLOPES = {
    "add": ("1", "1"),
    "subtract": ("1", "-1"),
    "multiply": ("b", "a"),
    "divide": ("1/b", "-a/b^2"),
    "negative": ("-1",),
    "power": ("b*a^(b - 1)", "where(a == 0, 0, a^b*log(a))"),
    "mod": ("1", "-floor(a/b)"),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1/cos(a)^2",),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1 - tanh(a)^2",),
    "asin": ("1/sqrt(1 - a^2)",),
    "acos": ("-1/sqrt(1 - a^2)",),
    "atan": ("1/(1 + a^2)",),
    "asinh": ("1/sqrt(a^2 + 1)",),
    "acosh": ("1/sqrt(a^2 - 1)",),
    "atanh": ("1/(1 - a^2)",),
    "exp": ("exp(a)",),
    "expm1": ("exp(a)",),
    "log": ("1/a",),
    "log1p": ("1/(1 + a)",),
    "log2": ("1/(a*log(2))",),
    "log10": ("1/(a*log(10))",),
    "sqrt": ("0.5/sqrt(a)",),
    "cbrt": ("1/(3*cbrt(a)^2)",),
    "abs": ("sign(a)",),
    "erf": ("2*exp(-a^2)/sqrt(pi)",),
    "erfc": ("-2*exp(-a^2)/sqrt(pi)",),
    "atan2": ("b/(a^2 + b^2)", "-a/(a^2 + b^2)"),
    "hypot": ("a/hypot(a, b)", "b/hypot(a, b)"),
}
# These pick one of their arguments, and so its slope: p, q or r. The others' may be undefined.
_CHOICES = {
    "min": "where(a <= b, p, q)",
    "max": "where(a >= b, p, q)",
    "clip": "where(max(a, b) > c, r, where(a < b, q, p))",
    "where": "where(a, q, r)",
}
# Where an argument is level, so is the function, though its own slope there may be infinite.
_STEEP_SOMEWHERE = {"power", "sqrt", "cbrt", "asin", "acos", "acosh", "hypot"}


def formula(text: str, **parts: Node) -> Node:
    """One of the package's own formulas, with trees for its names."""
    return substitute(_parsed(text, tuple(parts)), parts)


@cache
def _parsed(text: str, names: tuple[str, ...]) -> Node:
    return parse("A formula", text, names)


def substitute(tree: Node, parts: Mapping[str, Node]) -> Node:
    """`tree` with other trees in place of some variables, also within its means."""

    @cache
    def replaced(node: Node) -> Node:
        if node.averaged is not None:
            return variable(node.label, replaced(node.averaged))
        if node.function is None:
            return parts.get(node.label, node) if node.names else node
        children = tuple(map(replaced, node.children))
        return node if children == node.children else apply(node.label, node.function, *children)

    return replaced(tree)


def merged(trees: list[Node]) -> list[Node]:
    """The same trees, in which equal parts are one node, and so are evaluated once."""
    known: dict[object, Node] = {}

    @cache
    def shared(node: Node) -> Node:
        children = tuple(map(shared, node.children))
        key = (node.label, node.function, node.value, node.averaged, children)
        return known.setdefault(key, dataclasses.replace(node, children=children))

    return list(map(shared, trees))


def derivative(tree: Node, name: str) -> Node:
    """The slope along one variable, between any jumps."""

    @cache
    def slope(node: Node) -> Node:
        if name not in node.names or node.function is None:
            return ONE if name in node.names else ZERO
        parts = dict(zip("abc", node.children, strict=False))
        inner = list(map(slope, node.children))
        if node.label in _CHOICES:
            return formula(_CHOICES[node.label], **parts, **dict(zip("pqr", inner, strict=False)))
        total = ZERO
        for text, each in zip(_SLOPES.get(node.label, ()), inner, strict=False):
            term = formula(text, **parts) * each
            if node.label in _STEEP_SOMEWHERE and each.function is not None:
                term = formula("where(a == 0, 0, b)", a=each, b=term)
            total += term
        return total

    return slope(tree)
