"""The summaries that `run`, `fit` and `info` print."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from fpgpu import checks
from fpgpu.arrays import Array
from fpgpu.batch.report import EXTREMES, BatchReport, note_extremes
from fpgpu.grid.moments import WALL_STRIP
from fpgpu.model.problem import Problem
from fpgpu.model.walls import WALL_NAMES, Walls
from fpgpu.results import answers
from fpgpu.results.base import cpu_work
from fpgpu.results.fit import Fit
from fpgpu.results.flags import WarningLog
from fpgpu.storage import files, fits, gridded
from fpgpu.storage.header import Chunk, Header

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_FAILURES = 10  # Free
_CROWDED = 1e-3  # Free: more of the mass than this beside a wall is remarked on.


def _print(rows: dict[str, Any]) -> None:
    for name, value in rows.items():
        click.echo(f"{name + ':':<18}{value}")


def _backend(name: str, on_cpu: tuple[str, ...]) -> str:
    return f"{name} (on the CPU: {', '.join(on_cpu)})" if name == "cupy" and on_cpu else name


def _quality(worst: dict[str, Array], walls: tuple[Walls, ...]) -> dict[str, str]:
    rows = {}
    if "steps" in worst:
        rows["Steps"] = f"up to {int(worst['steps']):,}"
    if worst.get("direct"):
        rows["Direct solve"] = "used in place of the cycle for some members"
    if "mass_error" in worst:
        rows["Mass error"] = f"{worst['mass_error']:.1e}"
        rows["Smallest density"] = f"{worst['least_density']:.1e}"
    if np.isfinite(worst.get("error_estimate", np.nan)):
        rows["Error estimate"] = f"{worst['error_estimate']:.1e} (relative, worst member)"
    beside = {
        name: mass
        for name, wall, mass in zip(
            WALL_NAMES, sum(walls, ()), worst.get("wall_mass", ()), strict=False
        )
        if not (wall.leaks or wall.feeds or wall.periodic)
    }
    if beside:
        shares = ", ".join(f"{name} {mass:.1e}" for name, mass in beside.items())
        rows["Mass at walls"] = f"{shares} (in the outer {WALL_STRIP:.0%})"
        if max(beside.values()) > _CROWDED:
            rows["Mass at walls"] += ". Unless the wall is real, widen the domain."
    return rows


def _troubles(warnings: list[str], failures: list[str], failed: int, members: int) -> None:
    for message in warnings:
        click.echo(f"{click.style('Warning:', fg='yellow')} {message}")
    if failed:
        click.secho(f"Failed: {failed:,} of {members:,} members. Their values are NaN.", fg="red")
        for failure in failures[:_MOST_FAILURES]:
            click.echo(f"  {failure}")
        if failed > _MOST_FAILURES:
            click.echo("  The result's `status` and `reason` have the rest.")


def _small_fields(dataset: "Dataset") -> tuple[Header, Chunk]:
    names = [*EXTREMES, *answers.ERRORS, "warnings", "status", "reason", "on_cpu"]
    if dataset["status"].size <= answers.MOST_MEMBERS:
        names += answers.FIELDS
    present = [name for name in dict.fromkeys(names) if name in dataset.data_vars]
    return gridded.from_dataset(dataset[present].assign_coords(dataset.coords))


def _show_answers(header: Header, chunk: Chunk) -> None:
    for line in answers.answer_lines(header, chunk) if len(chunk) <= answers.MOST_MEMBERS else ():
        click.echo(line)


def show_report(report: BatchReport, problem: Problem) -> None:
    """Summarise a run that has just ended."""
    resumed = f" ({report.resumed:,} resumed)" if report.resumed else ""
    rows = {
        "Backend": _backend(report.backend, report.on_cpu),
        "Members": f"{report.members:,}{resumed}",
        "Time": f"{report.seconds:.2f} s",
    }
    _print(rows | _quality(report.worst, problem.walls))
    if report.members <= answers.MOST_MEMBERS:
        with files.open_dataset(report.path) as dataset:
            _show_answers(*_small_fields(dataset))
    _troubles(report.warnings, list(report.failures.values()), len(report.failures), report.members)
    click.echo(f"Result: {report.path}")


def show_fits(records: fits.Records, title: str) -> None:
    """Summarise one fit, or those of all groups in a table."""
    fitted = fits.succeeded(records)
    if None in fitted:
        click.echo(Fit(fitted[None]).summary())
        return
    names = fits.parameters_in(records)
    rows = [[title, *names, "log-likelihood", "AIC", "rows"]]
    for label, each in fitted.items():
        scores = f"{each.log_likelihood:.2f}", f"{each.scores['aic']:.2f}", f"{each.observations:,}"
        rows.append([str(label), *(each.estimates.get(name, "") for name in names), *scores])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("   ".join(map(str.rjust, row, widths)))
    for label, record in records.items():
        if isinstance(record, str):
            click.secho(f"Failed: {title} {label}: {record}", fg="red")
        else:
            for remark in record.remarks:
                click.echo(f"{title} {label}: {remark}")
            _troubles([f"{title} {label}: {each}" for each in record.warnings], [], 0, 1)


def show_result(path: Path) -> None:
    """Summarise a file, and check that it is whole."""
    if records := fits.read(path):
        show_fits(records, "group")
        return
    with files.open_dataset(path, verify=True) as dataset:
        header, chunk = _small_fields(dataset)
        rows = {
            "Format": f"version {dataset.attrs['format_version']}, by fpgpu {header.version}",
            "Task": header.task,
            "Backend": _backend(header.backend, cpu_work(header, chunk.fields)),
            "Members": f"{header.sweep.size:,}",
        }
        rows |= {name: checks.brief(value) for name, value in header.problem.items() if value != {}}
        shown = header.sweep.values | {
            name: header.coords[name] for name in "txy" if name in header.coords
        }
        rows |= {
            name: f"{len(each):,} from {each.min():g} to {each.max():g}"
            for name, each in shown.items()
        }
        rows["Settings"] = json.dumps(
            {name: each for name, each in header.settings.items() if each is not None}
        )
        rows["Variables"] = ", ".join(sorted(map(str, dataset.data_vars)))

    worst: dict[str, Array] = {}
    note_extremes(worst, chunk)
    _print(rows | _quality(worst, header.walls))
    _show_answers(header, chunk)
    log = WarningLog(header)
    log.add(0, chunk.fields)
    first = list(chunk.reasons.items())[:_MOST_FAILURES]
    failures = [f"{header.sweep.describe(member)}: {reason}" for member, reason in first]
    _troubles(log.messages(), failures, len(chunk.reasons), header.sweep.size)
