"""Arithmetic on rows of numbers, as plain data that a fused kernel can carry out in each step.

A program is a list of instructions. Instruction i writes register i, which is a row of one number
or of one for each cell or face. What the host can work out beforehand comes in as an operand.
"""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from fpgpu.arrays import Array

# From times to values, as (time, member, 1 or place), with length 1 where they do not vary
Operand: TypeAlias = Callable[[Array], Array]
_MOST_INSTRUCTIONS = 200  # Free: each takes a row of memory.


class Op(IntEnum):
    """What an instruction does with the registers a, b and c. cuda/line/program.cu has the same."""

    MASSES = 0  # Nothing: the kernel has put the masses here.
    NUMBER = auto()  # Load operand a of those with one number.
    FIELD = auto()  # Load operand a of the others.
    SPREAD = auto()  # Copy one number to every place.
    PICK = auto()  # The entry of a at the place b
    MEAN = auto()  # Of a, weighted with the masses
    FACES = auto()  # The mean of a in each two neighbours, with the numbers b and c beyond the ends
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MIN = auto()
    MAX = auto()
    AT_LEAST = auto()  # a, or NaN where it is below b
    AT_MOST = auto()  # 1 where a is at most b, and else 0
    ABS = auto()
    SQRT = auto()
    POWER = auto()
    AGAINST = auto()  # The smaller of `face_speeds`, for the velocity a and the conductance b
    EXP = auto()
    LOG = auto()
    TANH = auto()
    SIN = auto()
    COS = auto()


class Unsupported(Exception):
    """What is asked has no program."""


class Code(NamedTuple):
    """A program with its operands at some times."""

    instructions: Array  # (instruction, 5): the operation, a, b, c, and the length of its row
    numbers: Array  # (step, member, operand)
    fields: Array  # (step, member, operand, place)


class Program:
    """Collects instructions. One that is asked for twice is carried out once."""

    def __init__(self, cells: int) -> None:
        self.cells = cells
        self._instructions: dict[tuple[int, ...], int] = {}
        self._numbers: list[Operand] = []
        self._fields: list[Operand] = []
        self.masses = self.emit(Op.MASSES, cells)

    def __len__(self) -> int:
        return len(self._instructions)

    @property
    def field_count(self) -> int:
        """The operands that have a value for each place."""
        return len(self._fields)

    def emit(self, op: Op, length: int, a: int = 0, b: int = 0, c: int = 0) -> "Value":
        """The result of one instruction."""
        register = self._instructions.setdefault((op, a, b, c, length), len(self))
        if register >= _MOST_INSTRUCTIONS:
            raise Unsupported
        return Value(self, register, length)

    def operand(self, values: Operand, length: int = 1) -> "Value":
        """Values from the host."""
        operands = self._numbers if length == 1 else self._fields
        operands.append(values)
        return self.emit(Op.NUMBER if length == 1 else Op.FIELD, length, len(operands) - 1)

    def constant(self, values: Array | float) -> "Value":
        """One number, or one for each place."""
        row = np.array(values, float, ndmin=3)
        return self.operand(lambda _: row, row.shape[-1])

    def apply(self, op: Op, *arguments: "Value | float") -> "Value":
        """An operation on each place."""
        values = [each if isinstance(each, Value) else self.constant(each) for each in arguments]
        length = max(each.length for each in values)
        return self.emit(op, length, *(each.spread(length).register for each in values))

    def at(self, times: Array, width: int) -> Code:
        """With its operands, whose rows are padded to a `width` of at least the faces."""
        numbers = np.broadcast_arrays(
            *(np.asarray(each(times)) for each in self._numbers), np.zeros((1, 1, 1))
        )
        fields = [np.asarray(each(times)) for each in self._fields]
        rows = np.broadcast_shapes((1, 1), *(each.shape[:2] for each in fields))
        stack = np.zeros((*rows, len(fields), width))
        for at, values in enumerate(fields):
            places = slice(values.shape[2]) if values.shape[2] > 1 else slice(None)
            stack[:, :, at, places] = values
        return Code(np.array(list(self._instructions)), np.concatenate(numbers, axis=2), stack)


class Value:
    """A register. Arithmetic on it adds instructions."""

    def __init__(self, program: Program, register: int, length: int) -> None:
        self.program = program
        self.register = register
        self.length = length

    def spread(self, length: int) -> "Value":
        """The same in every place, if it is one number."""
        if length == self.length:
            return self
        return self.program.emit(Op.SPREAD, length, self.register)

    def __getitem__(self, place: int) -> "Value":
        return self.program.emit(Op.PICK, 1, self.register, place % self.length)

    def __add__(self, other: "Value | float") -> "Value":
        return self.program.apply(Op.ADD, self, other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self.program.apply(Op.SUBTRACT, self, other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self.program.apply(Op.MULTIPLY, self, other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.program.apply(Op.DIVIDE, self, other)

    def __le__(self, other: "Value | float") -> "Value":
        return self.program.apply(Op.AT_MOST, self, other)

    def __radd__(self, other: float) -> "Value":
        return self + other

    def __rmul__(self, other: float) -> "Value":
        return self * other
