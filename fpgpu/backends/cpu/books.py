"""The running totals of mass absorbed, lost and added, as both fused loops keep them."""

from typing import Any

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper


@helper
def record(
    books: Array, tallies: Array, member: int, slot: int, momentum: float, weight: float, flows: Any
) -> None:
    """Advance a member's totals by the step's own formula, and copy them out if it has a slot."""
    for tally in range(4):
        books[member, 1, tally] = momentum * books[member, 1, tally] + weight * flows[tally]
        books[member, 0, tally] += books[member, 1, tally]
        if slot >= 0:
            tallies[member, slot, tally] = books[member, 0, tally]
