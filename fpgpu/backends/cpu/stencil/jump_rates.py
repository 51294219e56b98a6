"""The rates in the plane, plain or corrected, for rows of at least WIDTH cells."""

from typing import Any, NamedTuple

from fpgpu.arrays import Array
from fpgpu.backends.cpu.compiler import helper, kernel
from fpgpu.backends.cpu.lanes import (
    FLUSH_SUBNORMALS,
    WIDTH,
    if_less,
    larger,
    load,
    magnitude,
    smaller,
    spread,
    store,
    swap_float_mode,
)
from fpgpu.backends.cpu.special import bernoulli, log
from fpgpu.backends.fused import Faces
from fpgpu.flux.corrected import PECLET_RANGE, SERIES_BELOW, STEEPEST

_LEAST, _MOST = PECLET_RANGE
SCRATCH_ROWS = 3


class Geometry(NamedTuple):
    """For the face above each cell of one axis. A wall's scales are zero."""

    inverse_spacing: Array
    up_scale: Array  # Of the cell below
    down_scale: Array  # Of the cell above
    fade: Array
    along_y: bool
    ring: bool
    largest_exponent: float


@kernel
def logarithms(out: Array, masses: Array, volumes: Array, tiny: float) -> None:
    """As `Kernels.logarithms`, for arrays of (member, cell)."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    for member in range(len(out)):
        for start in range(0, len(volumes), WIDTH):
            at = min(start, len(volumes) - WIDTH)
            density = magnitude(load(masses, (member, at))) / load(volumes, at)
            store(out, (member, at), log(density + tiny))
    swap_float_mode(mode)


@helper
def _rise(above: Any, below: Any) -> Any:
    return smaller(larger(above - below, -STEEPEST), STEEPEST)


@helper
def _shape(rise: Any, bend: Any) -> tuple[Any, Any]:
    """B(−rise)·exp(−bend), as a fraction of [8/8] and [7/7] Padé forms. Both are small numbers."""
    q = rise * rise
    r = bend * bend
    even = 1 + q * (7 / 60 + q * (1 / 624 + q * (1 / 205920 + q * (1 / 518918400))))
    odd = 1 + q * (1 / 30 + q * (1 / 4680 + q * (1 / 3603600)))
    even_exp = 1 + r * (3 / 26 + r * (5 / 3432 + r * (1 / 308880)))
    odd_exp = bend * (1 / 2 + r * (5 / 312 + r * (1 / 11440 + r * (1 / 17297280))))
    return (even + 0.5 * rise * odd) * (even_exp - odd_exp), odd * (even_exp + odd_exp)


@helper
def _factor(
    rows: Any, j: int, velocity: Any, peclet: Any, against: Any, fade: Any, largest: float
) -> Any:
    """As `corrected.flux_factor`. `rows` holds ℓ in the four cells around each face."""
    below = load(rows[1], j)
    above = load(rows[2], j)
    before = _rise(below, load(rows[0], j))
    rise = _rise(above, below)
    after = _rise(load(rows[3], j), above)
    series = peclet * (1 / 6 - peclet * peclet * (1 / 360))
    theta = if_less(peclet, SERIES_BELOW, series, 1 - 2 * (1 - against) / peclet)
    sign = if_less(velocity, 0.0, -1.0, 1.0)
    bend = ((after - before) + sign * theta * (2 * rise - before - after)) * (1 / 12)
    top, bottom = _shape(sign * rise, bend)
    rest = peclet - sign * rise
    top *= bernoulli(smaller(larger(magnitude(rest), _LEAST), largest)) + larger(rest, 0.0)
    return 1 + (top / (bottom * (against + peclet)) - 1) * larger(theta, fade)


@helper
def _around(logs: Array, i: int, geometry: Geometry, scratch: Array) -> Any:
    """The rows of ℓ around the faces above row i. Beyond a wall, ℓ goes on in a straight line."""
    nx, ny = logs.shape
    own = logs[i]
    ghost = scratch[1]
    ring = geometry.ring
    if geometry.along_y:
        for j in range(ny):
            ghost[j + 1] = own[j]
        ghost[0] = own[ny - 1] if ring else 2 * own[0] - own[1]
        ghost[ny + 1] = own[0] if ring else 2 * own[ny - 1] - own[ny - 2]
        ghost[ny + 2] = own[1]
        return ghost[0:], ghost[1:], ghost[2:], ghost[3:]
    below = logs[(i + nx - 1) % nx]
    above = logs[(i + 1) % nx]
    beyond = logs[(i + 2) % nx]
    if not ring and i == 0:
        below = ghost
        for j in range(ny):
            below[j] = 2 * own[j] - above[j]
    if not ring and i == nx - 2:
        beyond = scratch[2]
        for j in range(ny):
            beyond[j] = 2 * above[j] - own[j]
    return below, own, above, beyond


@helper
def _table(values: Array, i: int, j: int, along_y: bool) -> Any:
    return load(values, j) if along_y else spread(values, values[i])


@helper
def _on_faces(values: Array, member: int, i: int, j: int, along_y: bool) -> Any:
    member = min(member, len(values) - 1)
    i = min(i + (not along_y), values.shape[1] - 1)
    if values.shape[2] == 1:
        return spread(values, values[member, i, 0])
    return load(values, (member, i, j + along_y))


@kernel
def plane_rates(
    down: Array, up: Array, faces: Faces, logs: Array, geometry: Geometry, scratch: Array
) -> None:
    """As `Kernels.assemble_corrected`, or with empty `logs` as `Kernels.assemble`."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    (members, nx, ny) = down.shape
    along_y = geometry.along_y
    largest = geometry.largest_exponent
    backward = scratch[0]
    rows = backward, backward, backward, backward
    for member in range(members):
        for i in range(nx):
            if len(logs):
                rows = _around(logs[member], i, geometry, scratch)
            for start in range(0, ny, WIDTH):
                j = min(start, ny - WIDTH)
                velocity = _on_faces(faces.velocity, member, i, j, along_y)
                conductance = _on_faces(faces.diffusion, member, i, j, along_y)
                conductance *= _table(geometry.inverse_spacing, i, j, along_y)
                peclet = magnitude(velocity) / conductance
                peclet = smaller(if_less(_LEAST, peclet, peclet, _LEAST), _MOST)
                against = if_less(peclet, largest, bernoulli(smaller(peclet, largest)), 0.0)
                rising = conductance * against + larger(velocity, 0.0)
                falling = conductance * against + larger(0.0 - velocity, 0.0)
                if len(logs):
                    fade = _table(geometry.fade, i, j, along_y)
                    factor = _factor(rows, j, velocity, peclet, against, fade, largest)
                    rising = rising * factor
                    falling = falling * factor
                store(up, (member, i, j), rising * _table(geometry.up_scale, i, j, along_y))
                store(backward, j, falling * _table(geometry.down_scale, i, j, along_y))
            if along_y:
                row = down[member, i]
                row[0] = backward[ny - 1]
                for j in range(ny - 1):
                    row[j + 1] = backward[j]
            else:
                row = down[member, (i + 1) % nx]
                for j in range(ny):
                    row[j] = backward[j]
    swap_float_mode(mode)
