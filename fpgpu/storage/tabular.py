"""CSV: the small results, one row for each member and time.

The header goes into the first cell of a last column. Comment lines would be tidier, but the
file would no longer be the plain table that every spreadsheet and CSV reader expects.
"""

import csv
import dataclasses
import itertools
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fpgpu.storage.header import REASON, WALL_NAMES, Chunk, Header, Variable, check_format

METADATA = "fpgpu"
_SMALL_DIMS = {"t", "wall", "axis", "mode"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def as_text(text: str) -> str:
    """`text`, guarded so that no spreadsheet takes it for a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def _columns(header: Header, name: str) -> list[str]:
    inner = [dim for dim in header.variables[name].dims if dim != "t"]
    if not inner:
        return [name]
    size = len(header.coords[inner[0]])
    parts = {"wall": WALL_NAMES[:size], "axis": ["x", "y"]}.get(inner[0], range(1, size + 1))
    return [f"{name}_{part}" for part in parts]


def write_csv(path: Path, header: Header, chunks: Iterable[Chunk]) -> None:
    """Write all fields that have no cell axis."""
    small = {name: each for name, each in header.variables.items() if set(each.dims) <= _SMALL_DIMS}
    header = dataclasses.replace(header, variables=small)
    coords = {name: values.tolist() for name, values in header.coords.items()}
    about = header.attributes() | {
        "coords": coords,
        "variables": small,
        "shape": header.sweep.shape,
    }
    metadata = itertools.chain([json.dumps(about)], itertools.repeat(""))
    times = header.coords.get("t")
    repeats = 1 if times is None else len(times)

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        titles = [*header.labels.values(), *["t"] * (times is not None)]
        titles += [title for name in small for title in _columns(header, name)]
        writer.writerow([*map(as_text, titles), REASON, METADATA])
        for chunk in chunks:
            swept = header.sweep.block(chunk.start, chunk.start + len(chunk)).values
            columns = [np.repeat(values, repeats) for values in swept.values()]
            if times is not None:
                columns.append(np.tile(times, len(chunk)))
            for name, variable in small.items():
                values = chunk.fields[name]
                values = values if "t" in variable.dims else np.repeat(values, repeats, axis=0)
                columns += list(values.reshape(len(chunk) * repeats, -1).T)
            reasons = (as_text(each) for each in chunk.reason_column() for _ in range(repeats))
            writer.writerows(zip(*columns, reasons, metadata, strict=False))


def read_csv(path: Path) -> tuple[Header, Chunk]:
    """The reverse of `write_csv`."""
    usual_limit = csv.field_size_limit(2**31 - 1)  # A problem's tables can make the header long.
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            reader = filter(None, csv.reader(file))
            titles, first = next(reader, []), next(reader, [])
            about = json.loads(first[-1]) if titles[-1:] == [METADATA] else {}
            check_format(path, about)
            rows, reasons = [], []
            for row in itertools.chain([first], reader):
                rows.append(np.array(row[:-2], dtype=float))
                reasons.append(row[-2])
    finally:
        csv.field_size_limit(usual_limit)

    coords = {name: np.array(values) for name, values in about["coords"].items()}
    shape, layout = tuple(about["shape"]), json.loads(about["sweep"])
    repeats = len(coords.get("t", [0]))
    table = np.array(rows).reshape(int(np.prod(shape)), repeats, -1)
    for index, label in enumerate(layout["labels"].values()):
        values = table[:, 0, index].reshape(shape)
        along = 0 if layout["table"] else index
        coords[label] = values[
            tuple(slice(None) if axis == along else 0 for axis in range(len(shape)))
        ]
    variables = {
        name: Variable(tuple(dims), dtype) for name, (dims, dtype) in about["variables"].items()
    }
    header = Header.restore(about, coords, variables)

    fields, column = {}, len(layout["labels"]) + ("t" in coords)
    for name, (dims, dtype) in variables.items():
        width = len(_columns(header, name))
        values = table[:, slice(None) if "t" in dims else 0, column : column + width]
        fields[name] = values.reshape(-1, *header.shape(name)).astype(dtype)
        column += width
    failed = np.flatnonzero(fields["status"]).tolist()
    return header, Chunk(0, fields, {at: reasons[at * repeats].removeprefix("'") for at in failed})
