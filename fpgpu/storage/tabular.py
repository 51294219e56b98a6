"""CSV: the small results, one row for each member and time.

The header goes into the first row of the last columns. Comment lines would be tidier, but the
file would no longer be the plain table that every spreadsheet and CSV reader expects.
"""

import contextlib
import csv
import dataclasses
import itertools
import json
import re
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fpgpu.arrays import Array, spaced_evenly
from fpgpu.model.problem import AXES
from fpgpu.storage.header import REASON, WALL_NAMES, Chunk, Header, Variable, check_format

METADATA = "fpgpu"
# Derived: characters. Spreadsheets and Python's csv module refuse longer ones.
_LONGEST_CELL = 30_000
_FIELD_LIMIT_LOCK = threading.Lock()
_SMALL_DIMS = {"t", "wall", "axis", "mode", "quantity"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def as_text(text: str) -> str:
    """`text`, guarded so that no spreadsheet takes it for a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def _plain_text(cell: str) -> str:
    return cell.removeprefix("'")


def _columns(header: Header, name: str) -> list[str]:
    inner = [dim for dim in header.variables[name].dims if dim != "t"]
    if not inner:
        return [name]
    size = len(header.coords[inner[0]])
    spelt = {"wall": WALL_NAMES[:size], "axis": "xy", "quantity": header.coords[inner[0]].tolist()}
    parts = spelt.get(inner[0], range(1, size + 1))
    return [f"{name}_{part}" for part in parts]


def _packed(values: Array) -> Any:
    """Equal cells' edges by their ends and count, and any other coordinate as a list."""
    ends = values[[0, -1]].tolist()
    cells = len(values) - 1
    if (
        values.dtype.kind == "f"
        and cells > 2
        and np.array_equal(values, _unpacked({"ends": ends, "cells": cells}))
    ):
        return {"ends": ends, "cells": cells}
    return values.tolist()


def _unpacked(given: Any) -> Array:
    return (
        spaced_evenly(given["ends"], given["cells"]) if isinstance(given, dict) else np.array(given)
    )


def write_csv(path: Path, header: Header, chunks: Iterable[Chunk]) -> None:
    """Write all fields that have no cell axis."""
    small = {name: each for name, each in header.variables.items() if set(each.dims) <= _SMALL_DIMS}
    header = dataclasses.replace(header, variables=small)
    coords = {name: _packed(values) for name, values in header.coords.items() if name not in AXES}
    about = header.attributes() | {
        "coords": coords,
        "variables": small,
        "shape": header.sweep.shape,
    }
    text = json.dumps(about)
    pieces = [as_text(text[at : at + _LONGEST_CELL]) for at in range(0, len(text), _LONGEST_CELL)]
    metadata = [itertools.chain([piece], itertools.repeat("")) for piece in pieces]
    times = header.coords.get("t")
    repeats = 1 if times is None else len(times)

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        titles = [*header.labels.values(), *["t"] * (times is not None)]
        titles += [title for name in small for title in _columns(header, name)]
        more = [f"{METADATA}_{number}" for number in range(2, len(pieces) + 1)]
        titles += [*header.note_labels.values(), REASON, METADATA, *more]
        writer.writerow(map(as_text, titles))
        for chunk in chunks:
            swept = header.sweep.block(chunk.start, chunk.start + len(chunk)).values
            columns = [np.repeat(values, repeats) for values in swept.values()]
            if times is not None:
                columns.append(np.tile(times, len(chunk)))
            for name, variable in small.items():
                values = chunk.fields[name]
                values = values if "t" in variable.dims else np.repeat(values, repeats, axis=0)
                columns += list(values.reshape(len(chunk) * repeats, -1).T)
            rows = slice(chunk.start, chunk.start + len(chunk))
            words = [*(each[rows] for each in header.sweep.labels.values()), chunk.reason_column()]
            texts = [map(as_text, np.repeat(each, repeats)) for each in words]
            writer.writerows(zip(*columns, *texts, *metadata, strict=False))


@contextlib.contextmanager
def long_cells(path: Path) -> Iterator[Iterator[list[str]]]:
    """The rows that are not empty. A cell may be as long as a whole header."""
    with _FIELD_LIMIT_LOCK, path.open(newline="", encoding="utf-8-sig") as file:
        usual_limit = csv.field_size_limit(2**31 - 1)
        try:
            yield filter(None, csv.reader(file))
        finally:
            csv.field_size_limit(usual_limit)


def read_csv(path: Path) -> tuple[Header, Chunk]:
    """The reverse of `write_csv`."""
    with long_cells(path) as reader:
        titles = next(reader, [])
        first = next(reader, [])
        # The last title is the header's, and says into how many pieces that was cut.
        last = re.fullmatch(rf"{METADATA}(?:_(\d+))?", titles[-1]) if titles else None
        pieces = int(last[1] or 1) if last else 0
        about = json.loads("".join(map(_plain_text, first[-pieces:]))) if pieces else {}
        check_format(path, about)
        notes = json.loads(about["sweep"]).get("notes", {})
        numeric = len(titles) - pieces - 1 - len(notes)
        rows = []
        texts = []
        for row in itertools.chain([first], reader):
            rows.append(np.array(row[:numeric], dtype=float))
            texts.append([_plain_text(row[at]) for at in range(numeric, len(titles) - pieces)])

    coords = {name: _unpacked(values) for name, values in about["coords"].items()}
    for name in (each for each in AXES if f"{each}_edge" in coords):
        coords.setdefault(name, (coords[f"{name}_edge"][1:] + coords[f"{name}_edge"][:-1]) / 2)
    shape = tuple(about["shape"])
    layout = json.loads(about["sweep"])
    repeats = len(coords.get("t", [0]))
    table = np.array(rows).reshape(int(np.prod(shape)), repeats, -1)
    for index, label in enumerate(layout["labels"].values()):
        values = table[:, 0, index].reshape(shape)
        along = 0 if layout["table"] else index
        coords[label] = values[
            tuple(slice(None) if axis == along else 0 for axis in range(len(shape)))
        ]
    *labels, reasons = np.array(texts, object)[::repeats].T
    coords |= dict(zip(notes.values(), labels, strict=True))
    variables = {
        name: Variable(tuple(dims), dtype) for name, (dims, dtype) in about["variables"].items()
    }
    header = Header.restore(about, coords, variables)

    fields = {}
    column = len(layout["labels"]) + ("t" in coords)
    for name, (dims, dtype) in variables.items():
        width = len(_columns(header, name))
        values = table[:, slice(None) if "t" in dims else 0, column : column + width]
        fields[name] = values.reshape(-1, *header.shape(name)).astype(dtype)
        column += width
    failed = np.flatnonzero(fields["status"]).tolist()
    return header, Chunk(0, fields, {at: reasons[at] for at in failed})
