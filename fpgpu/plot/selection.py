"""Which members and times of a result go into a picture."""

import json
from collections.abc import Mapping

import numpy as np
from xarray import Dataset

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.errors import ProblemError

_MOST_MEMBERS = 1500  # Free: more than a picture has pixels


class View:
    """A result with `at` applied, and the swept name to plot against, if any is left."""

    def __init__(self, result: Dataset, over: str | None, at: Mapping[str, float]) -> None:
        labels = json.loads(result.attrs["sweep"])["labels"]
        known = labels | ({"t": "t"} if "t" in result.dims else {})
        for name, value in at.items():
            if name not in known:
                raise checks.unknown("name to plot at:", name, known)
            coordinate = result[known[name]]
            if coordinate.ndim:
                # Several rows of a table may have the value, and the next name picks among them.
                nearest = np.abs(coordinate.values - checks.number(name, value)).argmin()
                same = np.flatnonzero(coordinate.values == coordinate.values[nearest])
                result = result.isel({coordinate.dims[0]: same if len(same) > 1 else nearest})
        if over is not None and over not in labels:
            raise checks.unknown("swept name", over, labels)
        varying = [label for label in labels.values() if np.ptp(result[label].values) > 0]
        # In a table, other columns may vary from row to row beside the one that is plotted against.
        self.columns = varying if "member" in result.dims else []
        for label in labels.values():
            if result[label].ndim and label not in (*varying, *result.dims):
                result = result.assign_coords({label: result[label].values[0]})
        self.over = labels[over] if over and labels[over] in varying else next(iter(varying), None)
        self._result = result

    def _pick(self, keep: object) -> Dataset:
        """The middle value on each sweep axis but one."""
        dims = self._result["status"].sizes
        return self._result.isel({dim: size // 2 for dim, size in dims.items() if dim != keep})

    def one_member(self) -> Dataset:
        """The middle member, or the solved one nearest to it."""
        status = self._result["status"]
        solved = np.argwhere(status.values == 0)
        if not len(solved):
            raise ProblemError("No member in this selection was solved. See `fpgpu info` for why.")
        nearest = solved[np.abs(solved - np.array(status.shape) // 2).sum(axis=1).argmin()]
        return self._result.isel(dict(zip(status.dims, nearest, strict=True)))

    def along_sweep(self) -> tuple[Dataset, Array]:
        """The members along `over`, thinned, and the order that sorts them."""
        (dim,) = self._result[self.over].dims
        members = self._pick(dim)
        members = members.isel({dim: slice(None, None, -(-members.sizes[dim] // _MOST_MEMBERS))})
        return members, np.argsort(members[self.over].values)


def label(name: object) -> str:
    """A name as an axis shows it."""
    return "σ" if name == "sigma" else str(name).replace("_", " ")


def caption(result: Dataset) -> str:
    """The values that were picked."""
    return ", ".join(
        f"{label(name)} = {float(each):.4g}"
        for name, each in result.coords.items()
        if not each.ndim and each.dtype.kind in "fi"
    )


def some_times(result: Dataset, most: int) -> list[Dataset]:
    """The result at up to `most` of its times, the last and then the first among them."""
    if "t" not in result.dims:
        return [result]
    picks = np.unique(np.linspace(result.sizes["t"] - 1, 0, most).round().astype(int))
    return [result.isel(t=pick) for pick in picks]


def scale_for(values: Array) -> str:
    """ "log" for positive values that span decades evenly."""
    finite = values[np.isfinite(values)]
    spans_decades = finite.size > 2 and finite.min() > 0 and finite.max() > 50 * finite.min()
    return "log" if spans_decades and np.median(finite) < 0.2 * finite.max() else "linear"
