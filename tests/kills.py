"""Kill batches at random moments, damage some chunks, and compare with unbroken runs.

Run `python -m tests.kills 200`. Each run is a fork of this process, which saves its imports.
"""

import collections
import os
import random
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

import xarray

import fpgpu as fp
from fpgpu import cli
from fpgpu.storage import files

ENDINGS, PAGE = (".nc", ".zarr", ".csv"), 4096
SIGNALS = ("SIGKILL", "SIGKILL", "SIGTERM", "SIGINT")


def _zeroed(data, start):
    return data[:start] + bytes(len(data[start : start + PAGE])) + data[start + PAGE :]


def _flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


HARMS = {
    "first page": lambda data, rng: _zeroed(data, 0),
    "any page": lambda data, rng: _zeroed(data, rng.randrange(0, len(data) + 1, PAGE)),
    "one bit": lambda data, rng: _flipped(data, rng.randrange(len(data))) if data else data,
    "cut short": lambda data, rng: data[:-100],
    "empty": lambda data, rng: b"",
}


def fork(work, log):
    """Start `work` in a child, whose exit code it gives."""
    sys.stdout.flush()
    if child := os.fork():
        return child
    code = 99
    try:
        for stream in (1, 2):
            os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), stream)
        # A shell's background jobs inherit an ignored Ctrl-C.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        code = work() or 0
    except KeyboardInterrupt:  # It came before or after the command.
        code = 128 + signal.SIGINT
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


def wait(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def command(out):
    settings = ["times=[0.5, 1]", "sweep.sigma.count=600", "cells=81", "dt=0.02"]
    options = [word for each in settings for word in ("--set", each)]
    return ["run", "double-well", *options, "--memory", "3MB", "--no-plot", "-o", str(out)]


def start(out, log):
    return fork(lambda: cli.main(command(out)), log)


def are_same(one, other, log):
    def compare():
        xarray.testing.assert_identical(fp.load(one).to_xarray(), fp.load(other).to_xarray())

    return wait(fork(compare, log)) == 0


def break_and_resume(out, seconds, rng, log, counts):
    """Stop one batch up to three times, and then let it end."""
    journal = files.journal_of(out)
    for _ in range(3):
        child, number = start(out, log), signal.Signals[rng.choice(SIGNALS)]
        time.sleep(rng.uniform(0, seconds))
        os.kill(child, number)
        code = wait(child)
        assert code in (0, -number, 128 + number), f"{number.name} gave the exit code {code}"
        if code and not out.exists():
            counts["kills"] += 1
            counts[f"kills of {out.suffix}"] += 1
            counts["kills while writing the result"] += any(journal.glob(".writing-*"))
        chunks = sorted(journal.glob("chunk-*"))
        if out.exists() and not chunks:
            return
        if chunks and rng.random() < 0.4:
            chunk, harm = rng.choice(chunks), rng.choice(list(HARMS.values()))
            chunk.write_bytes(harm(chunk.read_bytes(), rng))
            counts["damaged chunks"] += 1
    assert wait(start(out, log)) == 0, "the batch did not resume"


def main(kills, seed=0):
    import zarr  # noqa: F401

    rng, counts, seconds = random.Random(seed), collections.Counter(), {}
    with tempfile.TemporaryDirectory() as name:
        folder, log = Path(name), Path(name, "log")
        cli.main(command(folder / "warm.nc"))  # So that no kill is spent on an import
        fp.load(folder / "warm.nc").to_xarray()
        try:
            for ending in ENDINGS:
                began = time.perf_counter()
                assert wait(start(folder / f"whole{ending}", log)) == 0
                seconds[ending] = time.perf_counter() - began
            while counts["kills"] < kills:
                ending = ENDINGS[counts["batches"] % len(ENDINGS)]
                out = folder / f"{counts['batches']}{ending}"
                break_and_resume(out, seconds[ending], rng, log, counts)
                assert are_same(out, folder / f"whole{ending}", log), f"{out.name} differs"
                assert "Traceback" not in log.read_text()
                counts["batches"] += 1
                log.unlink()
        except AssertionError:
            print(log.read_text()[-3000:])
            raise
    print("All resumed to the numbers of an unbroken run:", dict(counts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
