"""The checksum that each array of a finished result carries, as an attribute.

It is the CRC-32 of the array's bytes in C order. The formats' own checks are not enough: a missing
Zarr chunk reads as zeros, and zeros pass netCDF's Fletcher sum.
"""

import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from fpgpu.arrays import Array

if TYPE_CHECKING:
    import xarray

ATTRIBUTE = "crc32"
_BYTES_AT_ONCE = 2**26  # Free


class Damaged(Exception):
    """A file does not hold what was written to it."""


def summed(values: Array, so_far: int = 0) -> int:
    """The checksum after some more values. Each text ends in a zero byte."""
    if values.dtype.kind in "OUT":
        return zlib.crc32("".join(f"{each}\0" for each in values.ravel().tolist()).encode(), so_far)
    flat = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1)
    return zlib.crc32(flat.view(np.uint8).data, so_far)


def label(checksum: int, shape: tuple[int, ...]) -> dict[str, str]:
    """The attribute. It names the shape too, for a part that a user saves keeps it."""
    return {ATTRIBUTE: f"{checksum:08x} of {'x'.join(map(str, shape)) or 1}"}


def check(name: object, array: "xarray.DataArray", values: Array | None = None) -> None:
    """Raise `Damaged` unless an array has its checksum. Without `values`, it is read in parts."""
    stored = str(array.attrs.get(ATTRIBUTE, ""))
    if stored.split()[1:] != label(0, array.shape)[ATTRIBUTE].split()[1:]:
        return  # It is from an earlier release, or was cut on purpose.
    checksum = _in_parts(array.variable, 0) if values is None else summed(values)
    if label(checksum, array.shape)[ATTRIBUTE] != stored:
        raise Damaged(f"its {name} fails its checksum, so it has changed since it was written")


def _in_parts(array: Any, checksum: int) -> int:
    if array.nbytes <= _BYTES_AT_ONCE:
        return summed(array.values, checksum)
    rows = _BYTES_AT_ONCE * len(array) // array.nbytes
    for first in range(0, len(array), max(rows, 1)):
        checksum = _in_parts(array[first : first + rows] if rows else array[first], checksum)
    return checksum
