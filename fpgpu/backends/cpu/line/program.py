"""Carry out a `Program` for one member. Each register is a row of whole vectors."""

import math

import numpy as np

from fpgpu.arrays import Array
from fpgpu.assembly.programs.program import Code, Op
from fpgpu.backends.cpu.compiler import helper
from fpgpu.backends.cpu.lanes import (
    WIDTH,
    as_written,
    if_less,
    lane_sum,
    larger,
    load,
    magnitude,
    root,
    smaller,
    spread,
    store,
)
from fpgpu.flux.chang_cooper import LEAST_PECLET


@helper
def _function(op: int, a: float, b: float) -> float:
    if op == Op.POWER:
        return math.pow(a, b)
    if op == Op.AGAINST:
        peclet = abs(a) / b
        return abs(a) / math.expm1(peclet) if peclet > LEAST_PECLET else b
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.TANH:
        return math.tanh(a)
    return math.sin(a) if op == Op.SIN else math.cos(a)


@helper
def _in_lanes(registers: Array, op: int, out: int, a: int, b: int, length: int) -> None:
    for first in range(0, length, WIDTH):
        as_written()
        x = load(registers, (a, first))
        y = load(registers, (b, first))
        if op == Op.ADD:
            x = x + y
        elif op == Op.SUBTRACT:
            x = x - y
        elif op == Op.MULTIPLY:
            x = x * y
        elif op == Op.DIVIDE:
            x = x / y
        elif op == Op.MIN:
            x = smaller(x, y)
        elif op == Op.MAX:
            x = larger(x, y)
        elif op == Op.AT_LEAST:
            x = if_less(x, y, np.nan, x)
        elif op == Op.AT_MOST:
            x = if_less(y, x, 0.0, 1.0)
        elif op == Op.ABS:
            x = magnitude(x)
        else:
            x = root(x)
        store(registers, (out, first), x)


@helper
def _mean(registers: Array, a: int, cells: int) -> float:
    """The masses are zero beyond the last cell, but the other row may hold anything there."""
    weighted = mass = spread(registers, 0.0)
    for first in range(0, cells, WIDTH):
        as_written()
        masses = load(registers, (0, first))
        weighted += if_less(0.0, magnitude(masses), masses * load(registers, (a, first)), 0.0)
        mass += masses
    return float(lane_sum(weighted) / lane_sum(mass))


@helper
def run(code: Code, registers: Array, step: int, member: int) -> None:
    """Fill all registers from the masses in the first."""
    (instructions, numbers, fields) = code
    given = numbers[min(step, len(numbers) - 1), min(member, numbers.shape[1] - 1)]
    rows = fields[min(step, len(fields) - 1), min(member, fields.shape[1] - 1)]
    cells = instructions[0, 4]
    for out in range(1, len(instructions)):
        op = instructions[out, 0]
        a = instructions[out, 1]
        b = instructions[out, 2]
        length = instructions[out, 4]
        if op == Op.NUMBER:
            registers[out, 0] = given[a]
        elif op == Op.FIELD:
            for first in range(0, length, WIDTH):
                as_written()
                store(registers, (out, first), load(rows, (a, first)))
        elif op == Op.SPREAD:
            for first in range(0, length, WIDTH):
                as_written()
                store(registers, (out, first), registers[a, 0])
        elif op == Op.PICK:
            registers[out, 0] = registers[a, b]
        elif op == Op.MEAN:
            registers[out, 0] = _mean(registers, a, cells)
        elif op == Op.FACES:
            for first in range(0, cells, WIDTH):
                as_written()
                both = load(registers, (a, first)) + load(registers, (a, first + 1))
                store(registers, (out, first + 1), 0.5 * both)
            registers[out, 0] = (registers[b, 0] + registers[a, 0]) / 2
            registers[out, cells] = (
                registers[a, cells - 1] + registers[instructions[out, 3], 0]
            ) / 2
        elif op < Op.POWER:
            _in_lanes(registers, op, out, a, b, length)
        else:
            for place in range(length):
                as_written()
                registers[out, place] = _function(op, registers[a, place], registers[b, place])
