"""CSV: the small results, one row for each member and time.

The header goes into the first row of the last columns. Comment lines would be tidier, but the
file would no longer be the plain table that every spreadsheet and CSV reader expects.
"""

import contextlib
import csv
import dataclasses
import itertools
import json
import math
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fpgpu.arrays import Array, spaced_evenly
from fpgpu.errors import ProblemError
from fpgpu.model.domain import AXES
from fpgpu.storage.checksums import Damaged
from fpgpu.storage.header import REASON, Chunk, Header, Variable, check_format

METADATA = "fpgpu"
MEMBER = "member"
_ROW_INDEX = re.compile(r"|Unnamed: 0")
# Derived: characters. Spreadsheets and Python's csv module refuse longer ones.
_LONGEST_CELL = 30_000
_FIELD_LIMIT_LOCK = threading.Lock()
_SMALL_DIMS = {"t", "wall", "axis", "pair", "mode", "quantity"}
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
    spelt = {"wall": [*header.exits], "axis": AXES[:size], "pair": ("xy", "xz", "yz")}
    spelt["quantity"] = header.coords[inner[0]].tolist()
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


def _small(header: Header) -> dict[str, Variable]:
    """A value has no moments to stand for it, so on a line it gets a column for each start."""
    is_line_of_values = "value" in header.variables and "y" not in header.coords
    dims = _SMALL_DIMS | ({"x"} if is_line_of_values else set())
    return {name: each for name, each in header.variables.items() if set(each.dims) <= dims}


def columns_of(header: Header, chunk: Chunk) -> dict[str, Array]:
    """All fields that have no cell axis, by their titles, with one row for each member and time."""
    times = header.coords.get("t")
    repeats = 1 if times is None else len(times)
    swept = header.sweep.block(chunk.start, chunk.start + len(chunk)).values
    columns = {title: np.repeat(swept[name], repeats) for name, title in header.labels.items()}
    if times is not None:
        columns["t"] = np.tile(times, len(chunk))
    for name, variable in _small(header).items():
        values = chunk.fields[name]
        values = values if "t" in variable.dims else np.repeat(values, repeats, axis=0)
        parts = values.reshape(len(chunk) * repeats, -1).T
        columns |= dict(zip(_columns(header, name), parts, strict=True))
    rows = slice(chunk.start, chunk.start + len(chunk))
    for name, title in header.note_labels.items():
        columns[title] = np.repeat(header.sweep.labels[name][rows], repeats)
    columns[REASON] = np.repeat(chunk.reason_column(), repeats)
    return columns | {MEMBER: np.repeat(np.arange(rows.start, rows.stop), repeats)}


def write_csv(path: Path, header: Header, chunks: Iterable[Chunk]) -> None:
    """Write those columns, and after them the header."""
    if "value" in header.variables.keys() - _small(header):
        raise ProblemError("A CSV file cannot hold values on several axes. Write a .nc file.")
    header = dataclasses.replace(header, variables=_small(header))
    coords = {name: _packed(values) for name, values in header.coords.items() if name not in AXES}
    about = header.attributes() | {
        "coords": coords,
        "variables": header.variables,
        "shape": header.sweep.shape,
    }
    text = json.dumps(about)
    pieces = [as_text(text[at : at + _LONGEST_CELL]) for at in range(0, len(text), _LONGEST_CELL)]
    metadata = [itertools.chain([piece], itertools.repeat("")) for piece in pieces]
    more = [f"{METADATA}_{number}" for number in range(2, len(pieces) + 1)]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for chunk in chunks:
            columns = columns_of(header, chunk)
            if chunk.start == 0:
                writer.writerow(map(as_text, [*columns, METADATA, *more]))
            cells = [map(as_text, c) if c.dtype == object else c for c in columns.values()]
            writer.writerows(zip(*cells, *metadata, strict=False))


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
    """The reverse of `write_csv`. The rows may have been sorted, and may have gained an index."""
    with long_cells(path) as reader:
        titles = next(reader, [])
        # The last title is the header's, and says into how many pieces that was cut.
        last = re.fullmatch(rf"{METADATA}(?:_(\d+))?", titles[-1]) if titles else None
        pieces = int(last[1] or 1) if last else 0
        first = int(bool(titles) and bool(_ROW_INDEX.fullmatch(titles[0])))
        titles = titles[first : len(titles) - pieces]
        rows: list[str] = []
        about = {}
        for row in reader if pieces else ():
            if len(row) != first + len(titles) + pieces:
                raise Damaged(f"its row {len(rows) + 1:,} is cut short, or too long")
            if row[-pieces]:
                about = json.loads("".join(map(_plain_text, row[-pieces:])))
            rows.append("\0".join(row[first:-pieces]))  # One text takes far less room than many.
    check_format(path, about)
    layout = json.loads(about["sweep"])
    notes = layout.get("notes", {})
    numeric = titles.index(REASON) - len(notes)
    numbers = np.empty((len(rows), numeric))
    texts = np.empty((len(rows), len(titles) - numeric), object)
    for at, cells in enumerate(row.split("\0") for row in rows):
        numbers[at] = [cell or "nan" for cell in cells[:numeric]]
        texts[at] = [_plain_text(cell) for cell in cells[numeric:]]

    coords = {name: _unpacked(values) for name, values in about["coords"].items()}
    for name in (each for each in AXES if f"{each}_edge" in coords):
        coords.setdefault(name, (coords[f"{name}_edge"][1:] + coords[f"{name}_edge"][:-1]) / 2)
    shape = tuple(about["shape"])
    swept = len(layout["labels"])
    outputs = (
        _nearest(coords["t"], numbers[:, swept]) if "t" in coords else np.zeros(len(rows), int)
    )
    repeats = len(coords.get("t", [0]))
    if titles[-1] == MEMBER:
        members = texts[:, -1].astype(float).astype(int)
    else:
        members = _members_by_values(numbers[:, :swept], texts[:, : len(notes)], outputs, shape)
    order = np.argsort(members * repeats + outputs)
    if not np.array_equal(
        (members * repeats + outputs)[order], np.arange(math.prod(shape) * repeats)
    ):
        raise Damaged("some of its rows are missing, or are there twice")
    table = numbers[order].reshape(math.prod(shape), repeats, -1)
    for index, label in enumerate(layout["labels"].values()):
        values = table[:, 0, index].reshape(shape)
        along = 0 if layout["table"] else index
        coords[label] = values[
            tuple(slice(None) if axis == along else 0 for axis in range(len(shape)))
        ]
    *labels, reasons = texts[order[::repeats], : len(notes) + 1].T
    coords |= dict(zip(notes.values(), labels, strict=True))
    variables = {
        name: Variable(tuple(dims), dtype) for name, (dims, dtype) in about["variables"].items()
    }
    header = Header.restore(about, coords, variables)

    fields = {}
    first = swept + ("t" in coords)
    for name, (dims, dtype) in variables.items():
        own = [titles.index(title, first) for title in _columns(header, name)]
        values = table[:, slice(None) if "t" in dims else 0, own]
        fields[name] = values.reshape(-1, *header.shape(name)).astype(dtype)
    failed = np.flatnonzero(fields["status"]).tolist()
    return header, Chunk(0, fields, {at: reasons[at] for at in failed})


def _nearest(times: Array, given: Array) -> Array:
    """A program that has saved the file again may have rounded its times."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, given)


def _members_by_values(
    swept: Array, labels: Array, outputs: Array, shape: tuple[int, ...]
) -> Array:
    """Before format version 3 a row did not name its member, so its swept values stand for that.

    Values take the order in which they first appear.
    """
    repeats = int(outputs.max()) + 1
    in_order = np.arange(len(outputs)) // repeats
    is_whole = len(outputs) == math.prod(shape) * repeats
    if is_whole and (outputs == np.arange(len(outputs)) % repeats).all():
        columns = enumerate(swept.T.reshape(len(swept.T), *shape, repeats))
        # Each column must vary only along its own axis of the sweep.
        along = (np.moveaxis(each, min(at, len(shape) - 1), -1) for at, each in columns)
        if all((each == each.reshape(-1, each.shape[-1])[0]).all() for each in along):
            return in_order
    keys = [zip(*swept.T, *labels.T, strict=True)] if len(shape) == 1 else swept.T
    places = []
    for column in keys:
        # A value that the sweep repeats is told apart by how often it has come at this output.
        seen = Counter[Any]()
        ranks: dict[Any, int] = {}
        own = []
        for key, output in zip(column, outputs.tolist(), strict=True):
            seen[key, output] += len(shape) == 1
            own.append(ranks.setdefault((key, seen[key, output]), len(ranks)))
        places.append(own)
    return np.ravel_multi_index(places, shape, "clip") if shape else 0 * outputs
