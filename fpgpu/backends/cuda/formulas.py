"""Expressions and tables, evaluated on the device by kernels that are generated from their trees.

The generated text holds only what `_FORMATS` spells, and indices. Numbers and variables arrive as
arguments, so no text of the user's reaches a compiler, and a change of values compiles nothing.
"""

import ast
import math
from typing import Any

import numpy as np

from fpgpu.arrays import Array, typed
from fpgpu.backends.cuda.kernels import CudaKernels
from fpgpu.backends.cuda.structs import Operand
from fpgpu.expressions import functions
from fpgpu.expressions.tree import Node
from fpgpu.flux.sampler import Sampler
from fpgpu.model.coefficient import Coefficient, Scope
from fpgpu.model.tables.table import SmoothTable

_AXES = 4  # Of an Operand
_MOST_ARRAYS = 32  # Derived: a launch has room for 4 kB of arguments.
_SAME_NAME = (
    "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh",
    "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "floor", "ceil", "erf", "erfc",
    "atan2", "hypot",
)  # fmt: skip
_OWN = ("power", "mod", "floor_divide", "sign", "heaviside", "min", "max", "clip", "where")
# By a node's label, or by its function where several share one. formulas.cu defines `numpy_…`.
_FORMATS: dict[Any, str] = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "negative": "-{0}",
    "not": "{0} == 0",
    "abs": "fabs({0})",
    **{name: name + "({all})" for name in _SAME_NAME},
    **{name: f"numpy_{name}({{all}})" for name in _OWN},
    functions.both: "numpy_both({all})",
    functions.either: "numpy_either({all})",
    **{
        functions.COMPARISONS[test]: f"numpy_compare({{all}}, {{0}} {sign} {{1}})"
        for test, sign in zip(
            (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
            ("<", "<=", ">", ">=", "==", "!="),
            strict=True,
        )
    },
}
_KERNEL = """
template <class Real>
__global__ void evaluate(long long count, const Operand<Real> out, const Real* numbers{arrays}) {{
  const long long index = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (index >= count) return;
  const Place at(index, out.values.shape);
{lines}
}}
"""


class Program:
    """A coefficient as the text of a kernel, with the `numbers` and `arrays` that it takes."""

    def __init__(self, term: Coefficient, scope: Scope) -> None:
        self.numbers: list[float] = [0.0]  # An empty array has no address.
        self.arrays: list[Array] = []
        self._scope = scope
        self._lines = list[str]()
        self._known = dict[object, str]()
        if term.table:
            given = (term.table.x, term.table.values)
            position = self._variable("x")
            result = f"interpolate({position}, {', '.join(map(self._array, given))})"
        else:
            assert term.tree is not None
            result = self._value(term.tree)
        self.source = _KERNEL.format(
            arrays="".join(f", const Operand<Real> a{k}" for k in range(len(self.arrays))),
            lines="\n".join([*self._lines, f"  out.values.data[index] = {result};"]),
        )

    def _array(self, values: Array) -> str:
        self.arrays.append(values)
        return f"a{len(self.arrays) - 1}"

    def _number(self, value: float) -> str:
        self.numbers.append(value)
        return f"numbers[{len(self.numbers) - 1}]"

    def _let(self, key: object, text: str) -> str:
        self._known[key] = name = f"v{len(self._lines)}"
        self._lines.append(f"  const Real {name} = {text};")
        return name

    def _variable(self, name: str) -> str:
        if name in self._known:
            return self._known[name]
        values = self._scope[name]
        if np.ndim(values):
            return self._let(name, f"at({self._array(values)})")
        return self._let(name, self._number(float(values)))

    def _value(self, node: Node) -> str:
        if id(node) in self._known:
            return self._known[id(node)]
        if node.function is None:
            return self._variable(node.label) if node.names else self._number(node.value)
        parts = list(map(self._value, node.children))
        text = _FORMATS.get(node.function) or _FORMATS[node.label]
        return self._let(id(node), text.format(*parts, all=", ".join(parts)))


class CudaSampler(Sampler):
    """Evaluates on the device whatever has enough values to pay for a launch."""

    fewest_values = 2**13

    def __init__(self, kernels: CudaKernels) -> None:
        self._kernels = kernels

    def evaluate(self, term: Coefficient, scope: Scope, ndim: int) -> Array:
        shapes = [np.shape(scope[name]) for name in term.names]
        shape = np.broadcast_shapes((1,) * ndim, *shapes)
        kernels = self._kernels
        is_bare = term.tree is not None and not term.tree.children  # It has its values already.
        if (
            term.is_callable
            or isinstance(term.table, SmoothTable)
            or is_bare
            or ndim > _AXES
            or math.prod(shape) < self.fewest_values
            or sum(map(bool, shapes)) > _MOST_ARRAYS
        ):
            return super().evaluate(term, scope, ndim)

        def operand(values: Array) -> Operand:
            return Operand(values.reshape((1,) * (_AXES - values.ndim) + values.shape))

        program = Program(term, scope)
        out = kernels.xp.empty(shape)
        arrays = (operand(kernels.upload(each)) for each in program.arrays)
        numbers = kernels.upload(np.array(program.numbers))
        kernels.launch(
            "evaluate", out.size, operand(out), numbers, *arrays, generated=program.source
        )
        return typed(kernels.resident(out))
