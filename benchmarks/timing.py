"""Timing on noisy machines, and the tables that report it."""

import platform
import time
from pathlib import Path

import psutil


def side_by_side(*calls, rounds=5):
    """The best time of each call. They take turns, so that a slow spell hits all alike."""
    best = [float("inf")] * len(calls)
    for call in calls:
        call()
    for _ in range(rounds):
        for index, call in enumerate(calls):
            # Quick calls are repeated, so that they get as many chances at a quiet moment.
            deadline = time.perf_counter() + 0.2
            while (start := time.perf_counter()) < deadline:
                call()
                best[index] = min(best[index], time.perf_counter() - start)
    return best


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def verdict(met):
    return "met" if met else "**missed**"


def table(titles, rows):
    """A Markdown table."""
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine():
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].split(":")[1].strip() if lines else name
    return f"{name}, {psutil.cpu_count()} cores, Python {platform.python_version()}"
