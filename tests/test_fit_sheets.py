"""Data files as programs write them give the fit of the clean data, or name the key to set."""

from pathlib import Path

import numpy as np
import pandas
import pytest

import fpgpu as fp
from fpgpu.cli import fitting
from fpgpu.fitting.data.runfile import read_fit_file
from tests import simulations as exact
from tests.test_fit_files import DRAWS, TRIALS, write

TRIALS = TRIALS.replace("lapse = 0.02\nwindow = 2\n", "")
SERIES = DRAWS.replace("samples", "series")
RT, CHOICE, COHERENCE = [0.512, 1.175, 0.73, 0.9], [1, 0, 1, 1], [0.1, 0.3, 0.1, 0.6]
HEADER = ["rt", "choice", "coherence"]
DAYS = pandas.bdate_range("2024-01-08", periods=10)
X = [0.1, 0.3, 0.2, 0.5, 0.4, 0.7, 0.6, 0.9, 0.8, 1.1]


@pytest.fixture
def read(tmp_path, monkeypatch):
    """The one group of a run file with further keys in [data]."""
    monkeypatch.chdir(tmp_path)

    def group(text, *keys):
        Path("run.toml").write_text(text.replace("[free]", "\n".join([*keys, "[free]"])), "utf-8")
        (found,) = read_fit_file(Path("run.toml")).groups.values()
        if isinstance(found, str):
            raise fp.ProblemError(found)
        return found

    return group


def assert_clean(data, skipped=0):
    assert data.times == pytest.approx(RT) and list(data.wall) == CHOICE
    assert data.conditions["coh"] == pytest.approx(COHERENCE) and data.skipped.total() == skipped


@pytest.mark.parametrize(
    ("column", "cells", "key"),
    [
        (0, [512, 1175, 730, 900], "scale = { rt = 0.001 }"),
        (0, [512, "1.175", 730, 900], 'scale = { RT = 0.001 }\nthousands = "."'),
        (1, [1, -1, 1, 1], ""),
        (1, ["TRUE", "FALSE", "TRUE", "TRUE"], ""),
        (1, ["WAHR", "FALSCH", "WAHR", "WAHR"], ""),
        (1, ["j", "f", "J", "j"], 'labels = ["f", "j"]'),
        (1, [2, 1, 2, 2], "labels = [1, 2]"),
        (1, ["b", "a", "b", "b"], "values = { choice = { a = 0, b = 1 } }"),
        (2, ["10%", "30 %", "10%", "60%"], ""),
        (
            2,
            ["none", "Mid", "none", "hi"],
            "values.coherence = { none = 0.1, mid = 0.3, hi = 0.6 }",
        ),
        (2, [1, 2, 1, 3], "values.coherence = { 1 = 0.1, 2 = 0.3, 3 = 0.6 }"),
    ],
)
def test_a_column_in_another_form(read, column, cells, key):
    columns = [RT, CHOICE, COHERENCE]
    columns[column] = cells
    write("trials.csv", HEADER, *columns, separator=";")
    assert_clean(*read(TRIALS, key).sets)


@pytest.mark.parametrize("gap", ["", "NA", "NaN", ".", "#N/A", "None", "null"])
@pytest.mark.parametrize("column", range(3))
def test_a_row_with_a_gap_is_passed_over(read, gap, column):
    columns = [[*each[:2], each[0], *each[2:]] for each in (RT, CHOICE, COHERENCE)]
    columns[column][2] = gap
    write("trials.csv", HEADER, *columns)
    assert_clean(*read(TRIALS).sets, skipped=1)


def test_a_file_of_psychopy(read):
    rows = [f"{c},,,{'fj'[b]},{a},001,\n" for a, b, c in zip(RT, CHOICE, COHERENCE, strict=True)]
    header = "coherence,go.keys,go.rt,key_resp.keys,key_resp.rt,participant,\n"
    text = "".join([header, ",space,3.2,,,001,\n", *rows, "0.3,,,None,,001,\n", ",,,,,001,\n"])
    Path("trials.csv").write_text(text, "utf-8-sig")
    run = TRIALS.replace('"rt"', '"key_resp.rt"').replace('"choice"', '"key_resp.keys"')
    keys = 'labels = ["f", "j"]', "scale = { key_resp.rt = 1 }", 'rows = "not key_resp.rt < 0.1"'
    assert_clean(*read(run, *keys).sets, skipped=3)
    (data,) = read(run, *keys, "window = 2").sets
    assert list(data.times) == [*RT, np.inf]


@pytest.mark.parametrize(
    "rows",
    [
        "rt > 0.1",
        "phase == 'main'",
        "phase != 'Practice' and `block no` >= 1",
        "block_no > 0",
        "line != 2",
    ],
)
def test_a_choice_of_rows(read, rows):
    columns = [0.05, *RT], ["x", *CHOICE], ["demo", *COHERENCE]
    more = ["practice", *["main"] * 4], range(5)
    write("trials.csv", [*HEADER, "phase", "Block No"], *columns, *more)
    assert_clean(*read(TRIALS, f'rows = "{rows}"').sets, skipped=1)


@pytest.mark.parametrize(
    ("column", "cells", "key", "words"),
    [
        (1, ["j", "f", "j", "j"], "", "line 2.*labels"),
        (1, ["j", "f", "k", "j"], 'labels = ["f", "j"]', "line 4.*'k' is unknown"),
        (2, ["lo", "hi", "lo", "lo"], "", "line 2.*values = { coherence = { lo = 0, hi = 1 } }"),
        (2, ["lo", "hi", "none", "lo"], "values.coherence = { lo = 0, hi = 1 }", "line 4.*'none'"),
        (0, RT, 'rows = "rt > 9"', "No row meets"),
        (0, RT, 'rows = "tr > 9"', "Unknown column"),
        (0, RT, "rows = \"__import__('os')\"", "rows"),
        (0, RT, "scale = { tr = 1 }", "Unknown column"),
        (0, RT, "scale = 0.001", "COLUMN"),
    ],
)
def test_messages_name_the_line_and_the_key(read, column, cells, key, words):
    columns = [RT, CHOICE, COHERENCE]
    columns[column] = cells
    write("trials.csv", HEADER, *columns)
    with pytest.raises(fp.ProblemError, match=words):
        read(TRIALS, key)


def test_milliseconds_are_not_taken_for_seconds(command):
    write("trials.csv", HEADER, [512, 1175, 730, 900], CHOICE, COHERENCE)
    Path("run.toml").write_text(TRIALS)
    assert "line 2" in (said := command("fit run.toml", 2)) and "scale = " in said


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y%m%d", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y"])
@pytest.mark.parametrize("order", [np.arange(10), np.arange(10)[::-1], np.arange(10) * 3 % 10])
def test_dates_order_a_series(read, spelling, order):
    x = np.array([*X[:3], ".", *X[4:]])
    write("draws.csv", ["DATE", "x"], DAYS.strftime(spelling)[order], x[order])
    (dated,), (even,) = read(SERIES, 't = "date"').sets, read(SERIES, "dt = 2").sets
    assert list(dated.x) == list(even.x) == X[:3] + X[4:] and not even.cautions
    assert list(dated.t) == [0, 1, 2, 4, 7, 8, 9, 10, 11]
    assert list(even.t) == [0, 2, 4, 8, 10, 12, 14, 16, 18]


def test_a_gap_in_the_dates_warns_with_dt(read):
    days = pandas.date_range("2024-01-01", periods=13, freq="MS").delete([4, 5, 6])
    write("draws.csv", ["month", "x"], days.date, X)
    (data,) = read(SERIES, "dt = 1").sets
    with pytest.warns(fp.AccuracyWarning, match="gaps.*between lines 5 and 6"):
        fp.log_likelihood(exact.SPRING, data)


def test_an_ambiguous_date_names_the_choice(read):
    write("draws.csv", ["date", "x"], [f"{day}/2/2023" for day in range(1, 11)], X)
    with pytest.raises(fp.ProblemError, match=r"line 2.*dayfirst"):
        read(SERIES, 't = "date"')
    keys = 't = "date"', "dayfirst = true", 'unit = "hours"', "rows = \"date > '2023-02-08'\""
    assert list(read(SERIES, *keys).sets[0].t) == [0, 24]


def test_a_total_under_the_dates_is_no_value(read):
    write("draws.csv", ["date", "x"], [*DAYS.date, "Total"], [*X, 5.6])
    for key in ("dt = 1", 't = "date"'):
        assert list(read(SERIES, key).sets[0].x) == X


def test_holidays_at_both_ends_count_and_keep_their_time(read):
    write("draws.csv", ["date", "x"], DAYS.date, ["", *X[1:-1], ""])
    (data,) = read(SERIES, 't = "date"').sets
    assert data.t[0] == 1 and data.skipped.total() == 2


def test_gaps_in_a_single_column(read):
    write("draws.csv", ["x"], [0.1, '""', 0.3, 0.2])
    assert list(read(SERIES, "dt = 1").sets[0].t) == [0, 2, 3]
    write("draws.csv", ["x"], [0.1, "", 0.3, 0.2])
    with pytest.raises(fp.ProblemError, match=r"line 3.*blanks"):
        read(SERIES, "dt = 1")
    assert list(read(SERIES, "dt = 1", 'blanks = "missing"').sets[0].t) == [0, 2, 3]
    assert list(read(SERIES, "dt = 1", 'blanks = "nothing"').sets[0].t) == [0, 1, 2]


def test_paths_and_levels_from_columns(command):
    paths = [exact.path(seed, np.arange(30) / 2, m=seed % 2) for seed in range(4)]
    t, x = (np.ravel([getattr(each, name) for each in paths], "F") for name in "tx")
    write("draws.csv", ["id", "arm", "t", "x"], np.resize(range(4), 120), ["a", "b"] * 60, t, x)
    keys = 't = "t"\npath = "id"\nby = { m = "arm" }\n[fit]\nintervals = true\n[free]'
    Path("run.toml").write_text(SERIES.replace("[free]", keys))
    said = command("fit run.toml")
    direct = fp.fit(exact.SPRING, paths, {"m": (-3, 3)}, by={"m": ["a", "b"] * 2})
    assert fp.load("run.nc").params == pytest.approx(direct.params, abs=0.005) and "4 paths" in said
    assert fp.load("run.nc").interval("m[b]") == pytest.approx(direct.interval("m[b]"), abs=0.005)


def test_what_varies_in_a_run_file(command):
    data = exact.decisions(0, 90, lapse=0, window=9)
    write("trials.csv", HEADER, data.times, data.wall, data.conditions["coh"])
    run = TRIALS.replace('delay = "t0"', 'delay = { uniform = { lo = "t0", hi = "t0 + 0.05" } }')
    varying = "B = 1 }\nvarying = { z = { uniform = { lo = -0.1, hi = 0.1 } } }"
    Path("run.toml").write_text(run.replace("B = 1 }", varying).replace("point = 0", 'point = "z"'))
    command("fit run.toml --no-plot")
    found = fp.load("run.nc")
    same = fp.ExitTimes(data.times, data.wall, data.conditions, fp.Uniform("t0", "t0 + 0.05"))
    assert fp.log_likelihood(found.problem, same) == pytest.approx(found.log_likelihood, abs=0.05)
    assert list(found.problem.varying) == ["z"]


@pytest.mark.parametrize("changed", [False, True])
def test_grouped_fits_resume(command, monkeypatch, changed):
    x = exact.draws(0, 60).x.round(3)
    write("draws.csv", ["who", "x"], np.resize(["a", "b", "c"], 60), x)
    Path("draws.toml").write_text(DRAWS)
    calls = []

    def fit_until_stopped(*arguments, **options):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fp.fit(*arguments, **options)

    monkeypatch.setattr(fitting, "fit", fit_until_stopped)
    command("fit draws.toml --set group=who --no-plot", 130)
    x[0] += changed
    write("draws.csv", ["who", "x"], np.resize(["a", "b", "c"], 60), x)
    said = command("fit draws.toml --set group=who --no-plot")
    assert said.count("(resumed)") == 2 - changed and len(calls) == 4 + changed
    means = [each.params["m"] for each in fp.load("draws.nc").values()]
    assert means == pytest.approx(x.reshape(-1, 3).mean(axis=0), abs=2e-3)
    assert sorted(each.name for each in Path().iterdir()) == ["draws.csv", "draws.nc", "draws.toml"]
