"""The loop of `multistep` for an operator that depends on the masses."""

from fpgpu.arrays import Array
from fpgpu.assembly.programs.program import Code
from fpgpu.backends.cpu.compiler import kernel
from fpgpu.backends.cpu.lanes import FLUSH_SUBNORMALS, as_written, load, store, swap_float_mode
from fpgpu.backends.cpu.line.layout import VELOCITY, Layout, scatter
from fpgpu.backends.cpu.line.operator import load_faces, load_rates, load_supply, no_supply
from fpgpu.backends.cpu.line.program import run
from fpgpu.backends.cpu.loops.multistep import (
    CORRECTED,
    PLAIN,
    History,
    advance,
    begin_member,
    begin_step,
    end_member,
    end_step,
)
from fpgpu.backends.cpu.loops.outputs import add_planes, factored
from fpgpu.backends.fused import Exchange, Faces, Feeds, Outputs
from fpgpu.stepping.multistep import Formulas

_GUESS = 0  # The plane of the extrapolated masses. It is free between outputs.


@kernel
def coupled_steps(
    work: Array,
    ring: Array,
    layout: Layout,
    code: Code,
    registers: Array,
    faces: Faces,
    exchange: Exchange,
    feeds: Feeds,
    table: Formulas,
    start: Array,
    history: History,
    outputs: Outputs,
) -> None:
    """Take one batch. `work`, `ring` and `registers` are scratch.

    Those parts of `faces`, `exchange` and `feeds` that the program gives are views of `registers`.
    """
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    rows = len(layout.cells)
    supply = no_supply()
    for member in range(len(outputs.density)):
        begin_member(work, layout, history, table, start, member)
        for step in range(len(table.shift)):
            begin_step(history, table, step)
            for kind in range(2):
                as_written()
                for row in range(rows if kind == CORRECTED else 0):
                    as_written()
                    missed = load(work, (history.ago[PLAIN, 0], row)) - load(work, (_GUESS, row))
                    store(work, (_GUESS, row), missed)
                earlier = history.ago[kind, 1:]
                weights = table.ahead[step, 1:]
                add_planes(
                    work, rows, _GUESS, kind == CORRECTED, earlier, weights, table.order[step]
                )
                scatter(work, _GUESS, layout.cells, registers[0])
                run(code, registers, step, member)

                load_faces(work, layout, faces, VELOCITY, 0, 0)
                exits = load_rates(work, layout, exchange, 0, 0)
                shift = table.shift[step]
                system = factored(work, ring, layout, exchange, feeds, exits, step, member, shift)
                if system.is_fed:
                    supply = load_supply(work, layout, exchange, feeds, step, member, supply)
                advance(work, ring, layout, system, supply, history, table, step, member, kind)
            end_step(work, layout, history, table, step, outputs, member)
        end_member(work, layout, history, member)
    swap_float_mode(mode)
