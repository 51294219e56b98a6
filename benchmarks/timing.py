"""Timing on noisy machines, and the tables that report it."""

import multiprocessing
import platform
import re
import statistics
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parent.parent


class Timing(float):
    """The median of some repeats, in seconds, which remembers them all."""

    def __new__(cls, repeats):
        timing = super().__new__(cls, statistics.median(repeats))
        timing.repeats = repeats
        return timing


def side_by_side(*calls, rounds=7, warm=True):
    """A `Timing` of each call. All run equally often and in turns, so a slow spell hits all alike.

    Quick calls get more rounds, up to about a second for all of them together.
    """
    for call in calls if warm else ():
        call()
    repeats, began = [[] for _ in calls], time.perf_counter()
    while len(repeats[0]) < rounds or (warm and time.perf_counter() - began < 1):
        for call, times in zip(calls, repeats, strict=True):
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
    return list(map(Timing, repeats))


def ratio(slow, quick, digits=3):
    """The median ratio of two timings' rounds, and in brackets the quartiles."""
    ratios = [a / b for a, b in zip(slow.repeats, quick.repeats, strict=True)]
    low, middle, high = statistics.quantiles(ratios, method="inclusive")
    return f"{middle:.{digits}g} × ({low:.{digits}g} to {high:.{digits}g})"


def _resident_megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 976.6


def _measure_peak(call, warm_up):
    if warm_up:
        warm_up()
    before = _resident_megabytes("VmRSS") if warm_up else 0
    call()
    return _resident_megabytes("VmHWM") - before


def peak_growth(call, warm_up=None):
    """Megabytes that a call adds to a new process at its peak, or with no warm-up, all it has."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measure_peak, (call, warm_up))


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def table(titles, rows):
    """A Markdown table."""
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def ratio_row(label, ours, theirs):
    return [label, seconds(ours), seconds(theirs), ratio(theirs, ours)]


def speed_table(rows):
    return table(["Job", "fpgpu", "Baseline", "Ratio (quartiles)"], rows)


def machine():
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].split(":")[1].strip() if lines else name
    return f"{name}, {psutil.cpu_count()} cores, Python {platform.python_version()}"


def publish(name, text):
    """Print the text, and put it between <!-- name --> and <!-- /name --> in the docs."""
    print(text, end="\n\n", flush=True)
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
        parts = re.split(f"{opening}.*?{closing}", page.read_text("utf-8"), flags=re.S)
        page.write_text(f"{opening}\n{text}\n{closing}".join(parts), "utf-8")
