"""Measure everything, or the tables named, and write the figures into the docs and the README."""

import re
import sys
from pathlib import Path

from benchmarks import (
    accuracy,
    batch,
    floor,
    gpu,
    host,
    line,
    models,
    peers,
    plane,
    release,
    startup,
)
from benchmarks.timing import machine

ROOT = Path(__file__).parent.parent
TABLES = {"machine": lambda: f"Measured on: {machine()}."}
for module in (line, models, floor, plane, batch, release, peers, startup, accuracy, host, gpu):
    TABLES |= module.TABLES


def publish(name, text):
    """Replace what stands between <!-- name --> and <!-- /name -->."""
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
        parts = re.split(f"{opening}.*?{closing}", page.read_text("utf-8"), flags=re.S)
        page.write_text(f"{opening}\n{text}\n{closing}".join(parts), "utf-8")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"No table is called {', '.join(unknown)}. Choose from: {', '.join(TABLES)}.")
    for name in sys.argv[1:] or TABLES:
        text = TABLES[name]()
        print(text, end="\n\n", flush=True)
        publish(name, text)
