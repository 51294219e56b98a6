"""netCDF and Zarr: written chunk by chunk with their own libraries, and read with xarray."""

import json
import math
import threading
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.imports import FIRST_USE
from fpgpu.storage import checksums
from fpgpu.storage.header import REASON, Chunk, Header, Variable

if TYPE_CHECKING:
    import xarray

Labels = dict[str, dict[str, str]]
_ZARR_PIECE_BYTES = 2**23  # Free
# netCDF-C and HDF5 are not thread-safe, even on separate files. Hold this while one is open.
NETCDF_LOCK = threading.RLock()


def slabs(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Boxes in an array of `shape` that cover a range of its flat indices, in order."""
    if not shape:
        yield ()
        return
    while start < stop:
        # Take whole rows of the outermost axis that the range allows.
        axis = next(
            axis
            for axis in range(len(shape))
            if start % (row := math.prod(shape[axis + 1 :])) == 0 and stop - start >= row
        )
        corner = [int(each) for each in np.unravel_index(start, shape)]
        rows = min((stop - start) // row, shape[axis] - corner[axis])
        sizes = [1] * axis + [rows, *shape[axis + 1 :]]
        yield tuple(slice(low, low + size) for low, size in zip(corner, sizes, strict=True))
        start += rows * row


def _fill(arrays: Mapping[str, Any], header: Header, chunks: Iterable[Chunk]) -> Labels:
    """Write the chunks. Returns the checksum of each array, and of each coordinate."""
    sums = dict.fromkeys([*header.variables, REASON], 0)
    for chunk in chunks:
        fields = chunk.fields | {REASON: chunk.reason_column()}
        row = 0
        for box in slabs(header.sweep.shape, chunk.start, chunk.start + len(chunk)):
            sizes = tuple(part.stop - part.start for part in box)
            for name, values in fields.items():
                piece = values[row : row + math.prod(sizes)].reshape(sizes + values.shape[1:])
                arrays[name][box or ...] = piece
            row += math.prod(sizes)
        for name, values in fields.items():
            kind = header.variables[name].dtype if name != REASON else object
            sums[name] = checksums.summed(values.astype(kind, copy=False), sums[name])
    labels = {name: checksums.label(each, arrays[name].shape) for name, each in sums.items()}
    for name, (_, values) in header.all_coords().items():
        labels[name] = checksums.label(checksums.summed(values), values.shape)
    return labels


def _stored_type(values: Array) -> Any:
    return str if values.dtype == object else np.dtype(values.dtype.name)  # In native byte order


def _linked_coords(header: Header) -> dict[str, str]:
    """The attribute by which readers know a table's columns for coordinates."""
    names = [*header.labels.values(), *header.note_labels.values()]
    return {"coordinates": " ".join(names)} if header.sweep.is_table else {}


def write_netcdf(path: Path, header: Header, chunks: Iterable[Chunk]) -> None:
    """Write a netCDF-4 file."""
    with FIRST_USE:
        import netCDF4

    try:
        with NETCDF_LOCK, netCDF4.Dataset(path, "w") as file:
            file.setncatts(header.attributes())
            for name, (dim, values) in header.all_coords().items():
                if name == dim:
                    file.createDimension(dim, len(values))
                file.createVariable(name, _stored_type(values), (dim,))[:] = values
            leading = tuple(header.sweep_dims)
            for name, (dims, dtype) in header.variables.items():
                variable = file.createVariable(name, dtype, leading + dims, fill_value=False)
                variable.setncatts(_linked_coords(header))
            file.createVariable(REASON, str, leading)
            file.set_auto_maskandscale(False)
            for name, label in _fill(file.variables, header, chunks).items():
                file.variables[name].setncatts(label)
    except RuntimeError as error:  # How the library reports a full disk
        if "NetCDF" not in str(error):
            raise
        raise OSError(str(error)) from error


def import_zarr() -> Any:
    """The zarr module, which is optional."""
    try:
        with FIRST_USE:
            import zarr
    except ImportError:
        raise ProblemError(
            "Zarr is not installed. Install fpgpu with the 'cluster' extra, or use a .nc file."
        ) from None
    return zarr


def write_zarr(path: Path, header: Header, chunks: Iterable[Chunk]) -> None:
    """Write a Zarr store, in version 2 of that format, which every reader knows."""
    zarr = import_zarr()
    group = zarr.open_group(path, mode="w", zarr_format=2, attributes=header.attributes())

    def create(name: str, dims: tuple[str, ...], shape: Any, pieces: Any, dtype: Any) -> Any:
        attributes = {"_ARRAY_DIMENSIONS": list(dims)} | (
            _linked_coords(header) if name in header.variables else {}
        )
        # With no fill value, readers mask nothing, and every piece has to be written.
        return group.create_array(
            name,
            shape=shape,
            chunks=pieces,
            dtype=dtype,
            fill_value=None,
            attributes=attributes,
            compressors=None,
            config={"write_empty_chunks": True},
        )

    for name, (dim, values) in header.all_coords().items():
        create(name, (dim,), values.shape, values.shape, _stored_type(values))[:] = values
    leading = tuple(header.sweep_dims)
    sweep = header.sweep.shape
    arrays = {REASON: create(REASON, leading, sweep, _pieces(sweep, 512), str)}
    for name, (dims, dtype) in header.variables.items():
        own = header.shape(name)
        pieces = _pieces(sweep + own, np.dtype(dtype).itemsize)
        arrays[name] = create(name, leading + dims, sweep + own, pieces, dtype)
    for name, label in _fill(arrays, header, chunks).items():
        group[name].update_attributes({**group[name].attrs, **label})
    zarr.consolidate_metadata(path, zarr_format=2)


def check_chunks(path: Path) -> None:
    """Every chunk of our stores is written, so one that is missing shows damage in any release."""
    for description in path.glob("*/.zarray"):
        array = json.loads(description.read_text("utf-8"))
        pairs = zip(array["shape"], array["chunks"], strict=True)
        count = math.prod(-(-size // piece) for size, piece in pairs)
        held = sum(each.is_file() for each in description.parent.rglob("[0-9]*"))
        if held < count and array["compressor"] is array["fill_value"] is None:
            name = description.parent.name
            raise checksums.Damaged(f"{count - held:,} of the chunks of its {name} are missing")


def _pieces(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Zarr chunks that are runs of consecutive members."""
    room = _ZARR_PIECE_BYTES // itemsize
    sizes = []
    for length in shape[::-1]:
        sizes.append(max(min(length, room), 1))
        room //= length
    return tuple(sizes[::-1])


def to_dataset(header: Header, chunk: Chunk) -> "xarray.Dataset":
    """A whole result as xarray would open its file."""
    leading = tuple(header.sweep_dims)
    sweep = header.sweep.shape
    variables = {
        name: (leading + dims, chunk.fields[name].reshape(sweep + header.shape(name)))
        for name, (dims, _) in header.variables.items()
    }
    variables[REASON] = (leading, chunk.reason_column().reshape(sweep))
    with FIRST_USE:
        import xarray

        return xarray.Dataset(variables, header.all_coords(), header.attributes())


def from_dataset(dataset: "xarray.Dataset") -> tuple[Header, Chunk]:
    """The reverse of `to_dataset`."""
    leading = dataset["status"].ndim
    fields = {str(name): each for name, each in dataset.data_vars.items() if name != REASON}
    header = Header.restore(
        dataset.attrs,
        {str(name): each.values for name, each in dataset.coords.items()},
        {
            name: Variable(tuple(map(str, each.dims[leading:])), each.dtype.name)
            for name, each in fields.items()
        },
    )
    arrays = {name: each.values.reshape(-1, *each.shape[leading:]) for name, each in fields.items()}
    reasons = dataset[REASON].values.ravel()
    read = arrays | {REASON: reasons}
    for key in dataset.variables:
        checksums.check(key, dataset[key], read.get(str(key)))
    return header, Chunk(
        0, arrays, {int(at): str(reasons[at]) for at in np.flatnonzero(arrays["status"])}
    )
