"""Expression strings, parsed against a whitelist into a tree of NumPy calls.

Python's parser supplies the syntax tree. Nothing is ever compiled or executed.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpgpu import checks, limits
from fpgpu.errors import ProblemError
from fpgpu.expressions.functions import (
    COMPARISONS,
    CONSTANTS,
    FUNCTIONS,
    LABELS,
    OPERATORS,
    both,
    either,
    negate,
)
from fpgpu.expressions.tree import Node, apply, number, variable

_TYPOGRAPHY = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="}
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"
_LOWERED = str.maketrans(_RAISED, "0123456789-+")
_GREEK = {"σ": "sigma", "π": "pi"}


def spelling(name: str) -> str:
    """A name as Python reads it, for which the micro sign and the Greek mu are one letter."""
    return unicodedata.normalize("NFKC", name)


def parse(what: str, text: str, names: Collection[str], means: bool = False) -> Node:
    """Parse `text`, which may use `names`, and perhaps `means`. `what` names it in errors."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise ProblemError(
            f"{what} has {len(text):,} characters, over the limit of "
            f"{limits.EXPRESSION_LENGTH:,}. Shorten it, or use a table or a callable."
        )
    # Replace ^ in the text and not in the tree: as an operator it binds weaker than +.
    source = " ".join(unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY).split())
    source = re.sub(f"[{_RAISED}]+", lambda run: f"**({run[0].translate(_LOWERED)})", source)
    parser = _Parser(what, text, {spelling(name): name for name in names}, means)
    if "#" in source:
        raise parser.error("holds a '#'. Remove the comment")
    if re.search(r"""["'\\]""", source):
        raise parser.error("holds a quote or a backslash. Write it plainly, as in sqrt(x)")
    try:
        tree = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise parser.too_deep() from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise parser.too_deep() from None
        if source.count("|") >= 2:
            raise parser.error("cannot be read. Write |x| as abs(x)") from None
        raise parser.error(
            f"cannot be read: {getattr(error, 'msg', error)}. Check the brackets, and write "
            "products out, as in 2*x"
        ) from None
    return parser.build(tree.body, 1)


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, ast.BitAnd | ast.BitOr)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not | ast.Invert)
    return isinstance(node, ast.Compare | ast.BoolOp)


@dataclass
class _Parser:
    what: str
    text: str
    names: dict[str, str]  # By their `spelling`
    means: bool

    def error(self, problem: str) -> ProblemError:
        return ProblemError(f"{self.what} = {checks.brief(self.text)} {problem}.")

    def too_deep(self) -> ProblemError:
        return self.error(f"nests deeper than the limit of {limits.EXPRESSION_DEPTH}. Simplify it")

    def build(self, node: ast.expr, depth: int) -> Node:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.too_deep()

        def below(*parts: ast.expr) -> list[Node]:
            return [self.build(part, depth + 1) for part in parts]

        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return number(checks.number(f"A number in {self.what}", value))
            case ast.Name(id=name):
                return self.variable(name)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return below(operand)[0]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return apply("negative", np.negative, *below(operand))
            case ast.UnaryOp(operand=operand) if _is_condition(operand):
                return apply("not", negate, *below(operand))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as op, left=left, right=right):
                # x > 0 & x < 1 would silently mean x > (0 & x) < 1.
                if not (_is_condition(left) and _is_condition(right)):
                    raise self.error("needs brackets around each condition: (x > 0) & (x < 1)")
                join = both if isinstance(op, ast.BitAnd) else either
                return apply("logic", join, *below(left, right))
            case ast.BinOp(op=operator, left=left, right=right) if type(operator) in OPERATORS:
                return apply(*OPERATORS[type(operator)], *below(left, right))
            case ast.BoolOp(op=logic, values=values):
                return apply(
                    "logic", both if isinstance(logic, ast.And) else either, *below(*values)
                )
            case ast.Compare(ops=ops) if all(type(op) in COMPARISONS for op in ops):
                return self.chain(ops, below(node.left, *node.comparators))
            case ast.IfExp(test=test, body=body, orelse=orelse):
                return apply("where", FUNCTIONS["where"][0], *below(test, body, orelse))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name.lower() == "mean":
                if not self.means:
                    raise self.error("takes a mean. Only a drift, sigma or loss may")
                if len(args) != 1:
                    raise self.error(f"calls {name} with {len(args)} arguments. Give it 1")
                return variable(f"mean({ast.unparse(args[0])})", *below(*args))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                label = LABELS.get(name.lower(), name.lower())
                return apply(label, self.function(name, len(args)), *below(*args))
            case ast.Call(func=ast.Constant() | ast.BinOp() | ast.UnaryOp() | ast.Call()):
                raise self.error(
                    "has a bracket with no operator before it. Write 2*(1 - x), with *"
                )
            case ast.Subscript() | ast.List() | ast.Set():
                raise self.error("has square or curly brackets. Use round brackets, as in exp(-x)")
            case ast.Tuple():
                raise self.error("holds a stray comma. Write decimals with a point, as in 0.5")
        raise self.error(
            "holds something that is not allowed. Use numbers, names, arithmetic, comparisons "
            "and plain functions, as in sin(x) with no prefix"
        )

    def chain(self, ops: list[ast.cmpop], sides: list[Node]) -> Node:
        # Inner sides are evaluated twice, so nested chains would take exponential time.
        if any(part.label == "chain" for side in sides[1:-1] for part in side.walk()):
            raise self.error("nests chained comparisons. Join them with 'and'")
        links = [
            apply("compare", COMPARISONS[type(op)], left, right)
            for op, left, right in zip(ops, sides, sides[1:], strict=False)
        ]
        return links[0] if len(links) == 1 else apply("chain", both, *links)

    def variable(self, name: str) -> Node:
        name = name if name in self.names else _GREEK.get(name, name)
        if name in self.names:
            return variable(self.names[name])
        if name in CONSTANTS:
            return number(CONSTANTS[name])
        error = checks.unknown(f"name in {self.what}:", name, [*self.names.values(), *CONSTANTS])
        density = " The density u may appear in a drift, sigma or loss on a line." * (name == "u")
        raise ProblemError(f"{error} A parameter needs a value in params.{density}")

    def function(self, name: str, given: int) -> Callable[..., Any]:
        if name.lower() not in FUNCTIONS:
            if _GREEK.get(name, name) in (*self.names, *CONSTANTS) or name in self.names:
                raise self.error(
                    f"calls {name}, which is no function. Multiply with *: {name}*(...)"
                )
            raise checks.unknown(f"function in {self.what}:", name, FUNCTIONS)
        function, wanted = FUNCTIONS[name.lower()]
        if given != wanted:
            raise self.error(f"calls {name} with {given} arguments. Give it {wanted}")
        return function
