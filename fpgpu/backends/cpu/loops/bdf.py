"""The parts of `stepping.bdf` that both fused loops share.

Their passes over the cells differ, for one loop has cells in its lanes and the other members.
"""

from typing import Any

from fpgpu.backends.cpu.compiler import helper
from fpgpu.backends.cpu.lanes import if_less
from fpgpu.backends.fused import Record, State
from fpgpu.stepping.envelope import FLOWS


@helper
def repair(wanted: Any, kept: Any, beta: float, floor: Any) -> tuple[Any, Any]:
    """As `stepping.bdf.history`: the cut term's scale, and the β to use.

    `wanted` and `kept` are the history term's sums before and after its cut at `floor`. They are
    scalars, or vectors with a member in each lane.
    """
    return if_less(wanted, kept, wanted / kept, 1.0), if_less(wanted, floor, 0.0, beta)


@helper
def add_flows(
    state: State,
    record: Record,
    member: int,
    output_index: int,
    beta: float,
    gamma: float,
    flows: Any,
) -> None:
    """Add increment = β·increment + γ·flow to each total, and record those at an output."""
    for flow in range(FLOWS):
        state.increments[member, flow] = beta * state.increments[member, flow] + gamma * flows[flow]
        state.totals[member, flow] += state.increments[member, flow]
        if output_index >= 0:
            record.totals[flow, member, output_index] = state.totals[member, flow]
    if output_index >= 0:
        (
            record.totals[FLOWS, member, output_index],
            record.totals[FLOWS + 1, member, output_index],
        ) = flows[:2]
