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

# The budget for refining one member, on a line and in the plane: the cells of the finest grid,
# those times its steps, and the values of the density that are held over all outputs
REFINED_CELLS = {1: 200_000, 2: 600_000}
REFINED_WORK = {1: 1_000_000_000, 2: 300_000_000}
REFINED_VALUES = 20_000_000
# The same for one trial point of a fit, in cells times steps
FIT_WORK = 200_000_000
