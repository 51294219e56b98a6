"""The numbers of a small result, each with its estimated error."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fpgpu.arrays import Array
from fpgpu.model.domain import AXES
from fpgpu.results.errors import named_errors
from fpgpu.storage.header import Chunk, Header

FIELDS = (
    "probability",
    "mean_time",
    "rates",
    "frequencies",
    "value",
    "mass",
    "mean",
    "variance",
    "absorbed",
    "outflow",
    "lost",
)
ERRORS = ("errors", "window_error", "error_estimate", "moment_error", "flow_error")
_RANGES = ("probability", "mean_time", "rates", "value", "mass", "mean", "variance")
MOST_MEMBERS = 12  # Free: whose answers are printed
_MOST_TIMES = 8  # Free
_MOST_RATES = 10  # Free
_SHOWN_STARTS = (0.25, 0.5, 0.75)  # Free: as shares of the cells
_DIGITS = 6  # Free
_ROUNDING = 1e-12  # Free: a mean below this share of the spread is shown as 0.


def described(name: str, header: Header, chunk: Chunk) -> str:
    """A result in a few lines: its axes, its error, and for one member its last numbers."""
    coords = header.coords
    sizes = [f"{dim}: {size:,}" for dim, size in header.sweep_dims.items()]
    sizes += [f"{dim}: {len(coords[dim]):,}" for dim in ("t", *AXES) if dim in coords]
    lines = [f"<{name} ({', '.join(sizes)}) from {header.backend}"]
    fields = chunk.fields
    if "error_estimate" in fields:
        lines[0] += f", error {np.fmax.reduce(fields['error_estimate']):.1e}"
    for key, what in (("warnings", "with a warning"), ("status", "failed")):
        lines[0] += f", {np.count_nonzero(fields[key]):,} {what}" * bool(fields[key].any())
    if len(chunk) == 1:
        lines += (line for line in answer_lines(header, chunk, 1) if line != "Answer:")
    else:
        lines += [
            f"  {key:<24}{np.fmin.reduce(fields[key], None):.4g} to "
            f"{np.fmax.reduce(fields[key], None):.4g}"
            for key in _RANGES
            if key in fields
        ]
    return "\n".join(lines).replace("Answer at", "  At") + ">"


def answer_lines(header: Header, chunk: Chunk, most_times: int = _MOST_TIMES) -> Iterator[str]:
    """For each solved member, its numbers at rest or at its last few times."""
    times = header.coords.get("t")
    errors = named_errors(header, chunk.fields)
    shown = most_times if header.sweep.size <= 2 else 1
    for row in np.flatnonzero(chunk.fields["status"] == 0).tolist():
        member = {name: chunk.fields[name][row] for name in FIELDS if name in chunk.fields}
        measured = {name: float(values[row]) for name, values in errors.items()}
        swept = header.sweep.block(row, row + 1).values
        for moment in [None] if times is None else range(len(times))[-shown:]:
            where = [f"{name} = {values[0]:g}" for name, values in swept.items()]
            where += [] if times is None else [f"t = {times[moment]:g}"]
            yield "Answer" + (f" at {', '.join(where)}:" if where else ":")
            now = {
                name: values[moment] if "t" in header.variables[name].dims else values
                for name, values in member.items()
            }
            for label, value, error in _numbers(header, now, measured):
                yield f"  {label:<24}{value:.{_DIGITS}g}" + (
                    f" ± {error:.1e}" if error >= 0 else ""
                )


def _some_values(header: Header, values: Array, error: float) -> Iterator[tuple[str, float, float]]:
    """Those at a few starts along the diagonal of the cells."""
    for share in _SHOWN_STARTS:
        cell = tuple(int(share * count) for count in values.shape)
        start = ", ".join(f"{header.coords[a][at]:.4g}" for a, at in zip(AXES, cell, strict=False))
        yield f"from {start} ", float(values[cell]), abs(float(values[cell])) * error


def _numbers(
    header: Header, now: dict[str, Array], measured: dict[str, float]
) -> Iterator[tuple[str, float, float]]:
    """An error of NaN was not measured."""
    errors = defaultdict(lambda: np.nan, measured)
    walls = [wall for pair in header.walls for wall in pair]
    exits = [(at, name) for at, (name, wall) in enumerate(header.exits.items()) if wall.leaks]
    lost = ["lost"] * ("loss" in header.problem)
    if "rates" in now:
        for mode, rate in enumerate(now["rates"][:_MOST_RATES], 1):
            yield f"rate {mode}", rate, abs(rate) * errors["rates"]
            if "frequencies" in now and (frequency := now["frequencies"][mode - 1]):
                yield (
                    f"frequency {mode}",
                    frequency,
                    np.hypot(rate, frequency) * errors["frequencies"],
                )
    elif "value" in now:
        yield from _some_values(header, now["value"], errors["value"])
    elif "probability" in now:
        for at, name in exits:
            chance = now["probability"][at]
            yield f"probability, {name}", chance, chance * errors["probability"]
        for name in (*lost, "mean_time"):
            yield name.replace("_", " "), float(now[name]), float(now[name]) * errors[name]
    else:
        if exits or lost or "source" in header.problem or any(wall.feeds for wall in walls):
            yield "mass", float(now["mass"]), abs(float(now["mass"])) * errors["mass"]
        means, variances = np.atleast_1d(now["mean"], now["variance"])
        for axis, mean, variance in zip(AXES, means, variances, strict=False):
            suffix = f" of {axis}" * (len(means) > 1)
            spread = np.sqrt(abs(variance))
            yield (
                "mean" + suffix,
                0 if abs(mean) < _ROUNDING * spread else mean,
                spread * errors["mean"],
            )
            yield "variance" + suffix, variance, 2 * abs(variance) * errors["variance"]
        for at, name in exits:
            for flow in ["absorbed"] + ["outflow"] * ("outflow" in now and "t" in header.coords):
                yield f"{flow}, {name}", now[flow][at], abs(now[flow][at]) * errors[flow]
        for name in lost:
            yield name, float(now[name]), abs(float(now[name])) * errors[name]
