"""The description of a result, and the chunks of members that fill it."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fpgpu.arrays import Array
from fpgpu.errors import ProblemError
from fpgpu.model.domain import infinity, pairs_of
from fpgpu.model.sweep import Sweep
from fpgpu.model.walls import WALL_NAMES, WALLS, Wall, Walls, facing_infinity, walls_of
from fpgpu.version import __version__

FORMAT_VERSION = 3
REASON = "reason"


class Status(IntEnum):
    """What became of a member. Result files store these values."""

    SOLVED = 0
    BAD_INPUT = 1
    NOT_CONVERGED = 2


class Variable(NamedTuple):
    """A field's dimensions after those of the sweep, and its type."""

    dims: tuple[str, ...]
    dtype: str


@dataclass
class Chunk:
    """The fields of consecutive members, from flat index `start` on, one row for each."""

    start: int
    fields: dict[str, Array]
    reasons: dict[int, str] = field(default_factory=dict)
    # In memory, the currents of members that were not refined wait until they are asked for.
    currents_wait: bool = False

    def __len__(self) -> int:
        return len(self.fields["status"])

    def fail(self, reasons: dict[int, str], status: Status) -> None:
        """Mark members as failed."""
        rows = np.array(list(reasons)) - self.start
        self.reasons.update(reasons)
        self.fields["status"][rows] = status
        for values in self.fields.values():
            if values.dtype.kind == "f":
                values[rows] = np.nan

    def reason_column(self) -> Array:
        """Each member's reason for failing, or an empty string."""
        column = np.full(len(self), "", object)
        for member, reason in self.reasons.items():
            column[member - self.start] = reason
        return column


@dataclass
class Header:
    """All about a result but its numbers."""

    task: str
    problem: dict[str, Any]
    settings: dict[str, Any]
    backend: str
    sweep: Sweep
    coords: dict[str, Array]
    variables: dict[str, Variable]
    version: str = __version__
    inputs: tuple[Path, ...] = ()  # Files that the job read, and that no output may replace
    cautions: tuple[str, ...] = ()  # Warnings of its input, which no file holds

    @property
    def labels(self) -> dict[str, str]:
        """Each swept name as files spell it. One that clashes, such as "mass", gains a "_"."""
        taken = {*self.coords, *self.variables, REASON, "member", "t"}
        labels = {}
        for name in self.sweep.values:
            label = name
            while label in taken or (label != name and label in self.sweep.values):
                label += "_"
            labels[name] = label
            taken.add(label)
        return labels

    @property
    def note_labels(self) -> dict[str, str]:
        """The same for the members' own labels, whose titles may be any text."""
        taken = {*self.coords, *self.variables, *self.labels.values(), REASON, "member", "t"}
        labels = {}
        for name in self.sweep.labels:
            label = re.sub(r"\W", "_", name).lstrip("_") or "label"
            while label in taken:
                label += "_"
            labels[name] = label
            taken.add(label)
        return labels

    @property
    def walls(self) -> tuple[Walls, ...]:
        """The walls of each axis."""
        return _walls(self.problem)

    @property
    def exits(self) -> dict[str, Wall]:
        """As `Problem.exits`."""
        return exits_of(self.problem)

    @property
    def sweep_dims(self) -> dict[str, int]:
        """The leading dimensions of every variable, and their sizes."""
        names = ["member"] if self.sweep.is_table else self.labels.values()
        return dict(zip(names, self.sweep.shape, strict=True))

    def all_coords(self) -> dict[str, tuple[str, Array]]:
        """Every coordinate with its dimension, those of the sweep too."""
        table = self.sweep.is_table
        coords = {"member": ("member", np.arange(self.sweep.size))} if table else {}
        for name, label in self.labels.items():
            coords[label] = ("member" if table else label, self.sweep.values[name])
        for name, label in self.note_labels.items():
            coords[label] = ("member", self.sweep.labels[name])
        return coords | {name: (name, values) for name, values in self.coords.items()}

    @cached_property
    def _member_types(self) -> dict[str, tuple[tuple[int, ...], np.dtype[Any], int]]:
        sizes = zip(self.coords, map(len, self.coords.values()), strict=True)
        return _types(tuple(self.variables.items()), tuple(sizes))

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of one member's field."""
        return self._member_types[name][0]

    def member_bytes(self, names: Iterable[str]) -> int:
        """The size of one member's fields."""
        return sum([self._member_types[name][2] for name in names])

    def empty_chunk(self, start: int, stop: int, names: Iterable[str]) -> Chunk:
        """Zeros for some of the fields."""
        fields = {}
        for name in names:
            shape, dtype, _ = self._member_types[name]
            fields[name] = np.zeros((stop - start, *shape), dtype)
        return Chunk(start, fields)

    def keep_only(self, names: Iterable[str]) -> None:
        """Forget all other variables, and the names of the errors if those go."""
        self.variables = {name: self.variables[name] for name in names}
        if "errors" not in self.variables:
            self.coords.pop("quantity", None)

    def attributes(self) -> dict[str, Any]:
        """What a file carries beside its arrays, as numbers and strings."""
        return {
            "format_version": FORMAT_VERSION,
            "fpgpu_version": self.version,
            "task": self.task,
            "backend": self.backend,
            "problem": json.dumps(self.problem),
            "settings": json.dumps(self.settings),
            "sweep": json.dumps(
                {"table": self.sweep.is_table, "labels": self.labels, "notes": self.note_labels}
            ),
        }

    @classmethod
    def restore(
        cls, attributes: Mapping[str, Any], coords: dict[str, Array], variables: dict[str, Variable]
    ) -> "Header":
        """The header of a file, from its attributes and from `all_coords` without dimensions."""
        layout = json.loads(attributes["sweep"])
        swept = {name: coords[label] for name, label in layout["labels"].items()}
        notes = layout.get("notes", {})
        others = {
            name: each.astype(object) if each.dtype.kind in "UT" else each
            for name, each in coords.items()
            if name not in ("member", *layout["labels"].values(), *notes.values())
        }
        return cls(
            attributes["task"],
            json.loads(attributes["problem"]),
            json.loads(attributes["settings"]),
            attributes["backend"],
            Sweep(
                swept,
                layout["table"],
                {name: coords[label].astype(object) for name, label in notes.items()},
            ),
            others,
            variables,
            attributes["fpgpu_version"],
        )


def _walls(problem: Mapping[str, Any]) -> tuple[Walls, ...]:
    domain = [(infinity(lo), infinity(hi)) for lo, hi in pairs_of(problem["domain"])]
    return tuple(map(facing_infinity, walls_of(problem["boundary"], len(domain)), domain))


def exits_of(problem: Mapping[str, Any]) -> dict[str, Wall]:
    """As `Problem.exits`, for a problem that a file holds."""
    regions = {name: WALLS[each["wall"]]() for name, each in problem.get("regions", {}).items()}
    return dict(zip(WALL_NAMES, sum(_walls(problem), ()), strict=False)) | regions


@lru_cache(maxsize=4)  # A loop of small solves asks again and again.
def _types(
    variables: tuple[tuple[str, Variable], ...], sizes: tuple[tuple[str, int], ...]
) -> dict[str, tuple[tuple[int, ...], np.dtype[Any], int]]:
    """The shape, the type and the bytes of one member's fields."""
    size_of = dict(sizes)
    types = {}
    for name, (dims, dtype) in variables:
        shape = tuple(size_of[dim] for dim in dims)
        types[name] = (shape, np.dtype(dtype), math.prod(shape) * np.dtype(dtype).itemsize)
    return types


def check_format(path: object, attributes: Mapping[str, Any]) -> None:
    """Refuse a file that fpgpu did not write, or that a later format rules."""
    if "format_version" not in attributes or "fpgpu_version" not in attributes:
        raise ProblemError(f"{path} is not an fpgpu result. Give a file that fpgpu wrote.")
    if int(attributes["format_version"]) > FORMAT_VERSION:
        raise ProblemError(
            f"{path} has format version {attributes['format_version']}, which is newer than the "
            f"{FORMAT_VERSION} that fpgpu {__version__} reads. Upgrade fpgpu."
        )
