"""Fits as plain data, and in files: one fit, or one for each group of rows."""

import csv
import dataclasses
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpgpu.arrays import Array
from fpgpu.imports import FIRST_USE
from fpgpu.storage import checksums, files, gridded, tabular
from fpgpu.storage.header import FORMAT_VERSION, check_format
from fpgpu.version import __version__

TASK = "fit"
RECORD = "fpgpu_fit"
MOST_PANELS = 12  # Free: in the picture of a fit
CURVE_POINTS = 120  # Free: in each of its curves
_BINS = (10, 60)  # Free
_SCORES = ("log_likelihood", "error_estimate", "aic", "bic", "observations")
_WORDS = ("warnings", "reason", RECORD)


@dataclass
class Panel:
    """A histogram of some rows from `lo` to `hi`, and the model's density at equal steps."""

    title: str
    label: str
    lo: float
    hi: float
    heights: list[float]
    density: list[float]

    @classmethod
    def of(cls, title: str, label: str, values: Array, x: Array, density: Array) -> "Panel":
        """Values that are NaN or beyond `x` count toward the total, and are not shown."""
        bins = int(np.clip(2 * np.sqrt(len(values)), *_BINS))
        counts, edges = np.histogram(values[np.isfinite(values)], bins, (x[0], x[-1]))
        heights = counts / (len(values) * np.diff(edges))
        # Four digits keep a whole record within one cell of a spreadsheet.
        curves = ([float(f"{value:.4g}") for value in each] for each in (heights, density))
        return cls(title, label, float(edges[0]), float(edges[-1]), *curves)


@dataclass
class FitRecord:
    """See `Fit`. `problem` is as `problem_to_spec` gives it, and `data` says what was fitted."""

    params: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    covariance: list[list[float]]
    log_likelihood: float
    error_estimate: float
    observations: int
    data: str
    problem: dict[str, Any]
    seed: int
    backend: str
    warnings: list[str]
    panels: list[Panel] = dataclasses.field(default_factory=list)
    skipped: dict[str, int] = dataclasses.field(default_factory=dict)  # By the reason
    notes: list[str] = dataclasses.field(default_factory=list)
    terms: list[float] = dataclasses.field(default_factory=list)  # Of the log-likelihood
    intervals: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)  # Of 95%

    @property
    def remarks(self) -> list[str]:
        """Which rows were passed over, and the notes."""
        counts = ", ".join(f"{count:,} where {reason}" for reason, count in self.skipped.items())
        return [f"Rows passed over: {counts}."] * bool(counts) + self.notes

    @property
    def stderr(self) -> dict[str, float]:
        """The roots of the covariance's diagonal."""
        return dict(zip(self.params, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def estimates(self) -> dict[str, str]:
        """Each value with its standard error, as text."""
        return {name: f"{self.params[name]:.5g} ± {each:.2g}" for name, each in self.stderr.items()}

    @property
    def headline(self) -> str:
        """All of those in one line."""
        return ", ".join(f"{name} = {text}" for name, text in self.estimates.items())

    @property
    def scores(self) -> dict[str, float]:
        """The numbers that compare one fit with another."""
        free = len(self.params)
        fall = -2 * self.log_likelihood
        return {
            "log_likelihood": self.log_likelihood,
            "error_estimate": self.error_estimate,
            "aic": fall + 2 * free,
            "bic": fall + free * float(np.log(self.observations)),
            "observations": self.observations,
        }


# By group, or under None alone. A group that failed has the reason.
Records = Mapping[str | None, FitRecord | str]


def succeeded(records: Records) -> dict[str | None, FitRecord]:
    """Without the groups that failed."""
    return {group: each for group, each in records.items() if isinstance(each, FitRecord)}


def parameters_in(records: Records) -> list[str]:
    """Those of any group. A group may lack a level of a factor."""
    return list(dict.fromkeys(name for each in succeeded(records).values() for name in each.params))


def write(
    path: str | os.PathLike[str], records: Records, overwrite: bool, title: str = "group"
) -> None:
    """Write the fits, of which one at least must have succeeded. `title` names their groups."""
    path = files.as_path(path)
    if files.kind_of(path) == ".csv":  # A record must fit in one cell of a spreadsheet.
        shorter = {a: dataclasses.replace(b, terms=[]) for a, b in succeeded(records).items()}
        records = {**records, **shorter}
    names = parameters_in(records)
    has_intervals = any(each.intervals for each in succeeded(records).values())
    rows = [_row(group, record, names, has_intervals) for group, record in records.items()]
    with files.drafting(path, (), overwrite) as draft:
        if files.kind_of(path) == ".csv":
            _write_csv(draft, rows, None if None in records else title)
            return
        with FIRST_USE:
            import xarray

        columns: dict[str, Any] = {
            key: ("group", [row[key] for row in rows])
            for key in rows[0]
            if key not in ("group", *_WORDS)
        }
        columns |= {key: ("group", np.array([row[key] for row in rows], object)) for key in _WORDS}
        groups = np.array([row["group"] for row in rows], object)
        with gridded.NETCDF_LOCK, FIRST_USE:
            dataset = xarray.Dataset(columns, {"group": groups}, _marks())
            checksum = checksums.summed(dataset[RECORD].values)
            dataset[RECORD].attrs = checksums.label(checksum, groups.shape)
            if files.kind_of(path) == ".zarr":
                dataset.to_zarr(draft, zarr_format=2)
            else:
                dataset.to_netcdf(draft, engine="netcdf4")


def _marks() -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "fpgpu_version": __version__, "task": TASK}


def _row(
    group: str | None, record: FitRecord | str, names: list[str], has_intervals: bool
) -> dict[str, Any]:
    """The columns are for people and their programs. Only the last is read back."""
    fitted = record if isinstance(record, FitRecord) else None
    scores = fitted.scores if fitted else dict.fromkeys(_SCORES, np.nan)
    row: dict[str, Any] = {"group": group or ""}
    for name in names:
        title = re.sub(r"[/\\\x00-\x1f]", "_", name)  # As netCDF and Zarr allow it
        column = f"{name}_value" if name in ("group", "skipped", *_SCORES, *_WORDS) else title
        row[column] = fitted.params.get(name, np.nan) if fitted else np.nan
        row[f"{title}_stderr"] = fitted.stderr.get(name, np.nan) if fitted else np.nan
        if has_intervals:
            ends = (fitted and fitted.intervals.get(name)) or (np.nan, np.nan)
            row[f"{title}_lower"], row[f"{title}_upper"] = ends
    scores["skipped"] = sum(fitted.skipped.values()) if fitted else np.nan
    whole = _marks() | {"group": group, "fit": dataclasses.asdict(fitted) if fitted else record}
    words = (
        " ".join(fitted.warnings) if fitted else "",
        "" if fitted else record,
        json.dumps(whole, separators=(",", ":")),
    )
    return row | scores | dict(zip(_WORDS, words, strict=True))


def _write_csv(path: Path, rows: list[dict[str, Any]], title: str | None) -> None:
    first = 0 if title else 1
    with path.open("w", newline="", encoding="utf-8") as file:
        for cells in ([title, *list(rows[0])[1:]], *(list(row.values()) for row in rows)):
            csv.writer(file).writerow(
                tabular.as_text(each) if isinstance(each, str) else each for each in cells[first:]
            )


def read(path: str | os.PathLike[str]) -> Records | None:
    """The reverse of `write`, or None if the file holds another kind of result."""
    path = files.as_path(path)
    if files.kind_of(path) == ".csv":
        with files.reading(path), tabular.long_cells(path) as reader:
            texts = [row[-1] for row in reader] if next(reader, [""])[-1] == RECORD else []
    else:
        with files.open_dataset(path) as dataset, files.reading(path):
            texts = dataset[RECORD].values.tolist() if dataset.attrs.get("task") == TASK else []
            if texts:
                checksums.check("record", dataset[RECORD])
    records: dict[str | None, FitRecord | str] = {}
    with files.reading(path):
        for whole in map(json.loads, texts):
            check_format(path, whole)
            records[whole["group"]] = (
                whole["fit"] if isinstance(whole["fit"], str) else restored(whole["fit"])
            )
    return records or None


def restored(given: dict[str, Any]) -> FitRecord:
    """A record, from its fields as JSON holds them."""
    for key in ("bounds", "intervals"):
        given[key] = {name: tuple(pair) for name, pair in given.get(key, {}).items()}
    given["panels"] = [Panel(**each) for each in given["panels"]]
    return FitRecord(**given)
