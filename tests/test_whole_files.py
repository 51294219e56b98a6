"""No row is lost or invented on the way in, and a finished result shows any damage."""

import gzip
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import fpgpu as fp
from fpgpu import limits
from fpgpu.fitting.data.runfile import read_fit_file
from fpgpu.storage import files

WELL = fp.Problem("a*x - x^3", 0.4, (-3, 3), fp.Gaussian(0, 0.2), params={"a": 1})
RELEASED = Path(__file__).parent / "released"
VALUES = [3.99, 3.95, 3.97, 4.02, 4.1, 4.05, 4.11, 4.2]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="a.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return save


@pytest.fixture
def read_data(saved):
    def read(text, keys='kind = "series"\nx = "value"\ndt = 1'):
        saved(text)
        model = "[problem]\ndrift='m'\nsigma=1\ndomain=[-9,9]\nparams={m=0}\n[free]\nm=[-1,1]\n"
        groups = read_fit_file(saved(f'{model}[data]\nfile="a.csv"\n{keys}', "a.toml")).groups
        if isinstance(reason := groups.get(None), str):
            raise fp.ProblemError(reason)
        return groups

    return read


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "labels",
    [["#1", "#2", "base"], ["a", "%b", "@c"], ["#FF0000", "#00FF00", "#0000FF"], ["1", "#2", "3"]],
)
def test_a_label_may_start_like_a_comment(saved, labels, separator):
    rows = [f"{label}{separator}0.{at + 3}" for at, label in enumerate(labels)]
    text = "\n".join(["# made on 3 May", f"name{separator}sigma", *rows, "# end of run 2"])
    members = fp.Members.from_csv(saved(text))
    assert members.columns["sigma"].tolist() == [0.3, 0.4, 0.5]
    assert members.labels["name"] == labels


def test_a_row_that_was_put_aside_stays_a_comment(saved):
    assert fp.Table.from_csv(saved("x,f\n0,1\n#1,7\n2,3\n"))(1) == 2
    assert len(fp.Members.from_csv(saved("name,sigma\na,0.3\n# b,0.4\n"))) == 1
    assert len(fp.Members.from_csv(saved("sigma,a\n0.3,1\n#0.4,2\n"))) == 1
    with pytest.raises(fp.ProblemError, match="line 3: '#2' may be a label"):
        fp.Members.from_csv(saved("a,sigma\n1,0.3\n#2,0.4\n"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "date,value\n2024-01-01,about 4.0\n2024-01-02,4.1\n2024-01-03,4.2\n",
            "line 2: 'about 4.0'",
        ),
        ("value\n4.0*\n4.1\n4.2\n", "line 2: '4.0"),
        ("value\n4.0\n\n4.2\n4.3\n", "line 3: an empty line"),
        ("day,value\na,4.0\nb,4.2\nc,4.4\nAverage,4.2\n", "line 5: 'Average' may sum up"),
        ("day,value\na,4.0\nb,4.2\nc,4.4\nMean,4.2\nSD,0.2\n", "line 5: 'Mean' may sum up"),
        ("day,value\na,4.0\nSubtotal,4.0\nb,4.2\nc,4.4\n", "line 3: 'Subtotal' may sum up"),
        ("value\n" + "\n".join(map(str, VALUES)) + "\n32.39\n", "line 10: this row is the total"),
        ("day,value\n" + "".join(f"d,{v}\n" for v in VALUES) + ",4.05\n", "line 10: this row is"),
    ],
)
def test_no_row_is_lost_and_no_total_is_a_row(read_data, text, words):
    with pytest.raises(fp.ProblemError, match=words):
        read_data(text)


def test_a_level_that_is_called_mean_is_data(read_data, saved):
    text = "rule,value\n" + "".join(f"{['max', 'mean'][n % 2]},{v}\n" for n, v in enumerate(VALUES))
    assert read_data(text)[None].sets[0].x.tolist() == VALUES
    assert len(fp.Members.from_csv(saved("name,sigma\nlow,1\nmean,2\nhigh,3\n"))) == 3


def test_labels_are_kept_as_typed(read_data):
    labels = ["10⁻³ M", "CO₂", "1–2 µm"]
    text = "dose,value\n" + "".join(f"{label},−0.5\n" for label in labels)
    groups = read_data(text, 'kind = "samples"\nx = "value"\ngroup = "dose"')
    assert list(groups) == labels and groups["CO₂"].sets[0].x == [-0.5]


@pytest.mark.parametrize("title", ['"pos"', '""', '"Group.1"'])
def test_rs_summaries(saved, title):
    rows = "".join(f"{x},{-2 * x}\n" for x in np.arange(-2, 2.1, 0.5))
    assert fp.Table.from_csv(saved(f'{title},"x"\n{rows}'))(1) == -2
    with pytest.raises(fp.ProblemError, match="Say which"):
        fp.Table.from_csv(saved(f'"z","x"\n{rows}'))


def test_rows_that_the_domain_does_not_need_may_be_infinite(saved):
    x = np.linspace(0, 2, 41)
    energy = np.where(abs(x - 1) < 0.61, 50 * (x - 1) ** 2, np.inf)
    rows = "".join(f"{a} {b}\n" for a, b in zip(x, energy, strict=True))
    potential = fp.Potential(fp.Table.from_csv(saved("#! FIELDS d free\n" + rows)), kT=1)
    assert fp.steady_state(fp.Problem(potential, 1, (0.4, 1.6))).variance == pytest.approx(
        0.01, 2e-2
    )
    with pytest.raises(fp.ProblemError, match=r"infinite at x = 0.35, which the domain"):
        fp.Problem(potential, 1, (0.38, 1.6))


def test_workbooks_and_gzipped_files(tmp_path):
    frame = pd.DataFrame({"x": [0, 0.1, 1 / 3], "f": [1e-20, 2.5, -1234.5]})
    frame.to_csv(tmp_path / "a.csv.gz", index=False)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["made on day", 3]}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    for name in ("a.csv.gz", "a.xlsx"):
        table = fp.Table.from_csv(tmp_path / name)
        assert_allclose([table.x, table.values], frame.values.T, 1e-15)
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        frame.to_excel(book, sheet_name="One")
        (2 * frame).to_excel(book, sheet_name="Two")
    assert fp.Table.from_csv(f"{tmp_path}/b.xlsx#Two")(0.2) == 5
    for name, words in (("b.xlsx", "sheets One, Two"), ("b.xlsx#3", "Choose from: One")):
        with pytest.raises(fp.ProblemError, match=words):
            fp.Table.from_csv(tmp_path / name)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"\xd0\xcf\x11\xe0\xa1", "old or encrypted Excel"),
        (gzip.compress(b"1,2\n" * 99, mtime=0)[:-9], "cannot be unpacked"),
        (gzip.compress(b"1,2\n" * 9999, mtime=0), "over the limit"),
    ],
)
def test_other_formats_are_named(tmp_path, monkeypatch, data, words):
    monkeypatch.setattr(limits, "TABLE_BYTES", 1000)
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(fp.ProblemError, match=words):
        fp.Table.from_csv(tmp_path / "a")


def test_too_many_rows_are_refused_before_they_are_read(read_data, monkeypatch):
    monkeypatch.setattr("fpgpu.readers.delimited.read_sheet", None)
    with pytest.raises(fp.ProblemError, match="more rows than the limit"):
        read_data("value\n" + "1\n" * 2 * limits.OBSERVATIONS)


def test_a_batch_that_is_too_large_for_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=6e6))
    with pytest.raises(fp.ProblemError, match="of disk"):
        fp.run_batch(WELL, tmp_path / "a.nc", times=[1], sweep={"a": np.ones(1000)})
    assert not list(tmp_path.iterdir())


def test_a_direct_solve_that_is_too_large_for_memory(monkeypatch):
    monkeypatch.setattr("fpgpu.run.memory.available", lambda: 2.4e9)
    flow = fp.Problem(("y - x", "-x - y"), 1, ((-4, 4), (-4, 4)))
    with pytest.raises(fp.ProblemError, match=r"direct solve.*cycle='auto'"):
        fp.steady_state(flow, cells=1500, cycle="exact")


@pytest.fixture(scope="module")
def result():
    return fp.solve(WELL, [0.5, 1], sweep={"sigma": [1, 0.6, 0.8], "a": [2, 1]}, backend="numba")


@pytest.mark.parametrize("name", ["density", "mean", "sigma"])
@pytest.mark.parametrize("ending", [".nc", ".zarr"])
def test_zeroed_bytes_are_noticed(result, tmp_path, command, ending, name):
    path = tmp_path / f"a{ending}"
    result.save(path)
    file = next((path / name).glob("[0-9]*")) if path.is_dir() else path
    values = result.to_xarray()[name].values.tobytes()
    file.write_bytes(file.read_bytes().replace(values, bytes(len(values))))
    with pytest.raises(fp.ProblemError, match=f"damaged: its {name} fails its checksum"):
        fp.load(path)
    for verb in ("info", "plot"):
        assert "checksum" in command(f"{verb} {path.name}", code=2)


def test_a_missing_chunk_is_noticed_in_any_release(result, tmp_path):
    result.save(tmp_path / "new.zarr")
    shutil.unpack_archive(RELEASED.parent / "formats/version-1.zarr.zip", tmp_path / "old.zarr")
    for store in (each.parent for each in tmp_path.glob("**/.zgroup")):
        fp.load(store)
        next((store / "density").glob("[0-9]*")).unlink()
        with pytest.raises(fp.ProblemError, match="chunks of its density are missing"):
            fp.load(store)


def test_a_part_that_xarray_saved_still_opens(result, tmp_path):
    result.save(tmp_path / "a.nc")
    with xarray.open_dataset(tmp_path / "a.nc") as whole:
        whole.isel(t=[1]).to_netcdf(tmp_path / "b.nc")
    assert_array_equal(fp.load(tmp_path / "b.nc").mean, result.mean[..., 1:])


@pytest.mark.parametrize("by", ["t", "variance", "sigma"])
def test_a_sorted_table_loads_right(result, tmp_path, by):
    result.save(tmp_path / "a.csv")
    frame = pd.read_csv(tmp_path / "a.csv").sort_values(by)
    frame.to_csv(tmp_path / "b.csv")
    loaded = fp.load(tmp_path / "b.csv")
    assert loaded.sweep["sigma"].tolist() == [1, 0.6, 0.8]
    assert_allclose(loaded.variance, result.variance, 1e-14)
    # Earlier releases had no column of members.
    frame.drop(columns="member").to_csv(tmp_path / "c.csv", index=False)
    older = fp.load(tmp_path / "c.csv").to_xarray().sel(result.sweep)
    assert_allclose(older["variance"], result.variance, 1e-14)
    frame.drop(index=3).to_csv(tmp_path / "d.csv", index=False)
    with pytest.raises(fp.ProblemError, match="rows are missing"):
        fp.load(tmp_path / "d.csv")


def test_a_library_that_fails_to_load_is_no_damage(result, tmp_path, monkeypatch):
    def fail(*_):
        raise ImportError("cannot import name 'is_dask_collection'")

    result.save(tmp_path / "a.nc")
    monkeypatch.setattr(files, "_opened", fail)
    with pytest.raises(fp.BackendError, match="may be sound") as caught:
        fp.load(tmp_path / "a.nc")
    assert "damaged" not in str(caught.value)


def test_first_loads_from_several_threads(result, tmp_path):
    for ending in ("nc", "csv", "zarr"):
        result.save(tmp_path / f"a.{ending}")
    code = """import fpgpu as fp
from concurrent.futures import ThreadPoolExecutor
def again(n):
    fp.load("a." + ["nc", "csv", "zarr"][n % 3]).save(f"{n}." + ["csv", "zarr", "nc", "nc"][n % 4])
list(ThreadPoolExecutor(6).map(again, range(12)))"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_array_equal(fp.load(tmp_path / "3.nc").density, result.density)
