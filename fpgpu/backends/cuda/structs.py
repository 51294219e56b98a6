"""Groups of kernel arguments: each is a NamedTuple in Python, and a struct of that name in C++.

The declarations and the packing both come from `FIELD_TYPES`, so the two sides cannot disagree.
"""

import re
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.programs.program import Code
from fpgpu.backends import fused
from fpgpu.backends.cuda.parcel import Parcel
from fpgpu.flux.coefficients import SeparableDrift, SeparableNoise
from fpgpu.grid.resampling import Stencil
from fpgpu.linalg.multigrid.factorisation import FactorisationState
from fpgpu.linalg.multigrid.two_level import Stopping
from fpgpu.stepping.bdf import Steps
from fpgpu.stepping.multistep import Formulas
from fpgpu.stepping.series import Expansion


class Partition(NamedTuple):
    """How a line's cells lie in a block's threads: see `backends.segments`."""

    table: Array
    rows: int
    distinct: int
    scratch: Array  # (member, any), for the rows of a line that is too long for registers


class Progress(NamedTuple):
    """How many of a batch's steps each member has taken, and the cycles that a launch may use."""

    taken: Array
    budget: int


class Run(NamedTuple):
    """What a loop of high order needs beside its operator."""

    start: Array  # (member, cell)
    totals: Array  # Scratch, as (member, plane, number)
    tail_error: float


class Weights(NamedTuple):
    """For each cell of a line: its width, its centre, and its share in the strip at each wall."""

    widths: Array
    centres: Array
    lower_strip: Array
    upper_strip: Array


class Summary(NamedTuple):
    """What a loop of BDF steps records at each output."""

    places: Array  # For each output, where its masses go in the `Record`, or -1
    sums: Array  # As for `named_moments`, or absent


class Pair(NamedTuple):
    """Two densities on the same cells, as (member, output, cell), and the cells' volumes."""

    density: Array
    other: Array
    volumes: Array


class Registers(NamedTuple):
    """Those of a program, as (member, register, place)."""

    rows: Array


class Operand(NamedTuple):
    """An argument or the result of a generated kernel."""

    values: Array


class Line(NamedTuple):
    """A batch of tridiagonal systems, (member, cell), as in `Generator`."""

    down: Array
    up: Array
    sink: Array


class FivePoint(NamedTuple):
    """A generator in the plane. On a line, the rates along y are those along x, and unread."""

    nx: int
    ny: int
    down_x: Array
    up_x: Array
    down_y: Array
    up_y: Array
    diagonal: Array


class SevenPoint(NamedTuple):
    """A generator on three axes."""

    nx: int
    ny: int
    nz: int
    down_x: Array
    down_y: Array
    down_z: Array
    up_x: Array
    up_y: Array
    up_z: Array
    diagonal: Array


class SparseMatrix(NamedTuple):
    """A `Banded` matrix: so many diagonals by their rows, and the rest in the CSR format."""

    number: int
    offsets: Array
    diagonals: Array
    starts: Array
    columns: Array
    values: Array


class Colours(NamedTuple):
    """As `smoother.colouring` gives them."""

    along_x: Array
    along_y: Array
    number: int


class Geometry(NamedTuple):
    """The arrays of an `Axis` that turn coefficients into rates."""

    spacing: Array
    down_scale: Array
    up_scale: Array


class Band(NamedTuple):
    """The factors of small systems in the plane, whose cells are put in the order `places`."""

    cells: int
    bandwidth: int  # No jump goes further in that order.
    places: Array
    rates: Array  # (member, from, bandwidth + to − from)
    pivots: Array  # (member, place)


_IN = "const Real*"
_OUT = "Real*"
_INTS = "const int*"
_LONGS = "const long long*"
_LIST = "View<const double, 1>"
_TABLE = "View<const double, 2>"
_STACK = "View<const Real, 3>"
# The C++ type of each field, in the tuple's order. view.cu defines View.
FIELD_TYPES: dict[Any, list[str]] = {
    Steps: ["View<const Real, 1>", _IN, _IN, _IN, _INTS, _INTS],
    fused.State: ["View<Real, 2>"] * 2 + ["View<double, 2>"] * 2 + ["long long*", "bool*"],
    fused.Record: ["View<Real, 3>", "View<double, 3>"],
    fused.Jumps: [_STACK] * 3,
    fused.Exchange: ["View<const Real, 2>"] * 2 + [_STACK] * 2,
    fused.Smoothing: ["int"] * 4,
    fused.Faces: ["View<const Real, 4>"] * 2,
    Stopping: ["Real"] * 4,
    Stencil: ["View<const int, 2>", "View<const Real, 2>"],
    Partition: [_INTS, "int", "int", "View<Real, 2>"],
    Progress: ["int*", "int"],
    Operand: ["View<Real, 4>"],
    SeparableDrift: [_STACK] * 2,
    SeparableNoise: [_STACK] * 3,
    fused.Feeds: ["View<const Real, 2>"] * 4,
    fused.Outputs: ["View<Real, 3>", "View<double, 4>", "View<Real, 2>", "const bool*"],
    Expansion: [_LIST, _LONGS, _LONGS, _TABLE, "const double*"],
    Formulas: ["int", "int", _LIST, _LONGS, *[_TABLE] * 3, _LONGS, _TABLE, _TABLE],
    Code: ["View<const long long, 2>", _STACK, "View<const Real, 4>"],
    Run: ["View<const Real, 2>", "View<double, 3>", "double"],
    Weights: ["const double*"] * 4,
    Summary: [_INTS, "View<double, 3>"],
    Pair: [_STACK, _STACK, "const double*"],
    Registers: ["View<Real, 3>"],
    Line: [_OUT] * 3,
    FivePoint: ["int"] * 2 + [_IN] * 5,
    SevenPoint: ["int"] * 3 + [_IN] * 7,
    SparseMatrix: ["int", _INTS, _IN, _INTS, _INTS, _IN],
    Colours: [_INTS, _INTS, "int"],
    Geometry: [_IN] * 3,
    fused.Lines: ["int"] * 2 + [_IN] * 2 + [_OUT] * 3,
    FactorisationState: [_OUT] * 2 + [_IN] + ["int*"] * 2,
    Band: ["int"] * 2 + [_INTS, _OUT, _OUT],
}
_SCALARS = {"int": "int32", "long long": "int64", "double": "float64", "bool": "bool"}


def declarations() -> str:
    """The C++ text of all the structs."""
    lines = []
    for group, kinds in FIELD_TYPES.items():
        fields = " ".join(f"{k} {name};" for k, name in zip(kinds, group._fields, strict=True))
        lines.append(f"template <class Real> struct {group.__name__} {{ {fields} }};\n")
    return "".join(lines)


class _Field(NamedTuple):
    element: np.dtype[Any]
    axes: int | None  # 0 for a bare pointer, and None for a value


@cache
def _layout(group: Any, real: np.dtype[Any]) -> tuple[np.dtype[Any], list[_Field]]:
    members: list[tuple[str, Any]] = []
    fields = []
    for name, kind in zip(group._fields, FIELD_TYPES[group], strict=True):
        element, axes = re.findall(r"(?:View<)?(?:const )?([\w ]+)(?:, (\d))?", kind)[0]
        scalar = np.dtype(_SCALARS.get(element, real))
        if axes:
            view = [("data", "u8"), ("strides", "i8", (int(axes),)), ("shape", "i8", (int(axes),))]
            members.append((name, np.dtype(view)))
        else:
            members.append((name, np.dtype("u8") if kind.endswith("*") else scalar))
        fields.append(_Field(scalar, int(axes) if axes else 0 if kind.endswith("*") else None))
    return np.dtype(members, align=True), fields


def located(group: Any, real: np.dtype[Any], parcel: Parcel) -> Any:
    """The group with its arrays added to a parcel."""
    kind: Any = type(group)
    return kind._make(
        value if field.axes is None else parcel.add(value, field.element)
        for value, field in zip(group, _layout(kind, real)[1], strict=True)
    )


def pack(group: Any, real: np.dtype[Any], parcel: Parcel) -> Array:
    """A `located` group as the one-element structured array that CuPy passes by value."""
    kind: Any = type(group)
    struct, fields = _layout(kind, real)
    return np.array([tuple(map(partial(_packed, parcel), group, fields))], struct)


def _packed(parcel: Parcel, value: Any, field: _Field) -> Any:
    if field.axes is None:
        return value
    array = value.array
    # CuPy checks no launch argument, and a kernel would misread any of these in silence.
    if array.dtype != field.element or field.axes not in (0, array.ndim):
        raise TypeError(f"A kernel wants {field}, and got {array.dtype} of shape {array.shape}.")
    if not field.axes:
        require_contiguous(array)
        return parcel.address(value)
    pairs = zip(array.strides, array.shape, strict=True)
    strides = [step // field.element.itemsize * (length > 1) for step, length in pairs]
    return parcel.address(value), strides, array.shape


def require_contiguous(values: Any) -> Any:
    """An array that may be passed as a bare pointer."""
    if not values.flags.c_contiguous:
        raise ValueError("A kernel got a strided array, which it would misread.")
    return values
