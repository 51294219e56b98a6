"""Timing on noisy machines, and the tables that report it."""

import multiprocessing
import platform
import re
import time
from pathlib import Path

import psutil


def side_by_side(*calls, rounds=5, warm=True):
    """The best time of each call. They take turns, so that a slow spell hits all alike."""
    best = [float("inf")] * len(calls)
    for call in calls if warm else ():
        call()
    for _ in range(rounds):
        for index, call in enumerate(calls):
            # A quick call is repeated for as long as the slowest takes, within bounds, so that
            # both have the same chance of a quiet moment.
            slowest = max((each for each in best if each < float("inf")), default=0)
            deadline = time.perf_counter() + min(max(slowest, 0.2), 2)
            while (start := time.perf_counter()) < deadline:
                call()
                best[index] = min(best[index], time.perf_counter() - start)
    return best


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


def verdict(met):
    return "met" if met else "**missed**"


def table(titles, rows):
    """A Markdown table."""
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def speed_row(label, ours, theirs, target, unit=seconds):
    ratio = theirs / ours
    met = verdict(ratio >= target)
    return [label, unit(ours), unit(theirs), f"{ratio:#.3g} ×", f"{target} ×", met]


def speed_table(rows):
    return table(["Job", "fpgpu", "Baseline", "Ratio", "Target", ""], rows)


def machine():
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].split(":")[1].strip() if lines else name
    return f"{name}, {psutil.cpu_count()} cores, Python {platform.python_version()}"
