"""Measure everything, or the tables named, and write the figures into the docs and the README."""

import sys

from benchmarks import (
    accuracy,
    batch,
    gpu,
    headline,
    host,
    line,
    models,
    peers,
    plane,
    questions,
    recovery,
    space,
    startup,
)
from benchmarks.timing import machine, publish

TABLES = {"machine": lambda: f"Measured on: {machine()}."}
ON_THE_CPU = (headline, line, models, questions, plane, batch, recovery, peers, startup, accuracy)
for module in (*ON_THE_CPU, space, host, gpu):
    TABLES |= module.TABLES


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"No table is called {', '.join(unknown)}. Choose from: {', '.join(TABLES)}.")
    for name in sys.argv[1:] or TABLES:
        publish(name, TABLES[name]())
