"""A frame: a change of variables in which a problem is solved, up to the last of some times."""

from fpgpu.arrays import Array
from fpgpu.mapping.change import ChangeOfVariables
from fpgpu.model.sweep import Block


class Frame:
    """Its ends lie at ξ = 0 and 1, unless one is infinite. They may `meet`."""

    changes: list[ChangeOfVariables]  # One for each axis that is mapped

    def __init__(self, times: Array, meet: bool = False) -> None:
        self.times = times
        self.meet = meet

    def prepared(self, block: Block) -> Block:
        """A block with the values that the mapped problem needs."""
        return block
