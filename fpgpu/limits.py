"""Stated limits on input. Anything past them is refused before memory is allocated."""

EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 200
RUN_FILE_BYTES = 1_000_000
TABLE_BYTES = 100_000_000
FILE_ROWS = 5_000_000
CELLS = 20_000_000
STEPS = 100_000_000
OUTPUT_TIMES = 1_000_000
MEMBERS = 100_000_000
SWEEP_AXES = 16
RING_SPECTRUM_CELLS = 3_000
PLANE_SPECTRUM_CELLS = 600_000
PLANE_RATES = 24
WORKERS = 1_024
OBSERVATIONS = 1_000_000
DRAWS = 100_000_000
FREE_PARAMETERS = 20
FREE_VALUES = 100  # With each level of a factor

# Grids are of two kinds. Mass on a line has one way to go, so its solvers are far cheaper.
LINE = 1
SPACE = 2  # Any number of axes from two on


def kind_of(axes: int) -> int:
    """LINE or SPACE."""
    return min(axes, SPACE)


# The budget for refining one member, by the kind of its grid: the cells of the finest grid,
# those times its steps, and the values of the density that are held over all outputs
REFINED_CELLS = {LINE: 200_000, SPACE: 600_000}
REFINED_WORK = {LINE: 1_000_000_000, SPACE: 300_000_000}
REFINED_VALUES = 20_000_000
# The same for one trial point of a fit, in cells times steps
FIT_WORK = 200_000_000
