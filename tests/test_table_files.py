"""Tables as other programs write them. Each is read right, or refused with the cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fpgpu as fp

X, FORCE = [-1.5, -0.5, 0.25, 2.0], [2400.5, 0.5, 1.0, -8.0]
PLUMED = """#! FIELDS phi file.free der_phi
#! SET min_phi -pi
#! SET max_phi pi
#! SET periodic_phi true
  -3.141592654  4.0  0.0
  -1.570796327  2.0 -1.3
   0.000000000  0.0  0.0
   1.570796327  2.0  1.3
"""
WHAM = """#Coor\t\tFree\t\t+/-\t\tProb\t\t+/-
0.25\t3.0\t-nan\t0.1\t-nan
0.75\t0.0\t-nan\t0.6\t-nan
1.25\t1.0\t-nan\t0.3\t-nan
#Window\t\tFree\t+/-
#0\t0.000000\t-nan
"""
COLVARS = "# 1\n#  0.0  0.5  3  0\n\n  0.25  3.0\n  0.75  0.0\n  1.25  1.0\n"
XVG = '# gmx wham\n@ xaxis label "z (nm)"\n@TYPE xy\n@ s0 legend "energy"\n@ s1 legend "error"\n'


def rows(pattern):
    return "".join(
        pattern.format(i=i, n=i + 1, x=x, f=f) + "\n"
        for i, (x, f) in enumerate(zip(X, FORCE, strict=True))
    )


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.txt").write_text(text)
        return tmp_path / "table.txt"

    return save


FILES = {
    "pandas index": (",position,force\n" + rows("{i},{x},{f}"), {"column": "force"}),
    "pandas index and x": (",x,f\n" + rows("{i},{x},{f}"), {}),
    "pandas index and other names": (",z,f\n" + rows("{i},{x},{f}"), {}),
    "pandas index saved twice": (",Unnamed: 0,z,f\n" + rows("{i},{i},{x},{f}"), {}),
    "R write.csv": ('"","z","f"\n' + rows('"{n}",{x},{f}'), {}),
    "R write.table": ('"z" "f"\n' + rows('"{n}" {x} {f}'), {}),
    "MATLAB": ("% z f\n" + rows("   {x:.7e}   {f:.7e}"), {}),
    "comment under the header": ("force,x\n# rig 2, Monday\n" + rows("{f},{x}"), {}),
    "savetxt header with spaces": ("# force x\n" + rows("{f:.18e},{x:.18e}"), {}),
    "line break in a note": ("x,f,note\n" + rows('{x},{f},"one\ntwo"'), {}),
    "joined files": ("x,f\n-1.5,2400.5\n-0.5,0.5\nx,f\n0.25,1\n2,-8\n", {}),
    "GROMACS": (XVG + rows("{x} {f} 0.1"), {"column": "energy"}),
    "by number": (rows("{x} 7 {f}"), {"column": 2, "x": 0}),
    "x by number": (rows("{f} {x}"), {"x": 1}),
    "Fortran": (rows(" {x:.5E} {f:.5E}").replace("E", "D"), {}),
    "unused NaN": ("x,f,error\n" + rows("{x},{f},NaN"), {}),
}


@pytest.mark.parametrize("name", FILES)
def test_files_of_other_programs(saved, name):
    text, choice = FILES[name]
    table = fp.Table.from_csv(saved(text), **choice)
    assert_array_equal([table.x, table.values], [X, FORCE])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1\n" + rows("{x},{f}"), "pandas' names"),
        (XVG + rows("{x} {f} 0.1"), "'energy', 'error'"),
        ("1,2\nx,f\n" + rows("{x},{f}"), "line"),
        ("x,f\n0,1\n1,2\nf,x\n3,2\n", "another order"),
    ],
)
def test_two_readings_are_a_message(saved, text, words):
    with pytest.raises(fp.ProblemError, match=words):
        fp.Table.from_csv(saved(text))


def test_a_periodic_table_may_leave_out_its_last_point(saved):
    angles = np.linspace(-np.pi, np.pi, 5)
    short = fp.Table.from_csv(saved(PLUMED), "der_phi")
    found, expected = (
        fp.steady_state(fp.Problem(table, 1, (-np.pi, np.pi), boundary="periodic")).density
        for table in (short, fp.Table(angles, [0, -1.3, 0, 1.3, 0]))
    )
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(("text", "column"), [(WHAM, "Free"), (COLVARS, None)])
def test_bin_centres_cover_their_bins_and_no_more(saved, text, column):
    table = fp.Table.from_csv(saved(text), column)
    assert_array_equal(table.values, [3, 0, 1])
    assert_allclose(fp.steady_state(fp.Problem(table, 2, (0, 1.5))).mass, 1)
    with pytest.raises(fp.ProblemError, match="does not cover"):
        fp.Problem(table, 2, (0, 1.6))


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("sigma,a,note\n0.4,1,p\nsigma,a,note\n0.5,2,q\n", {"note": ["p", "q"]}),
        ("# sigma a\n4.0e-01,1.0e+00\n5.0e-01,2.0e+00\n", {}),
        ("sigma,a\n# 0.3,7\n0.4,1\n0.5,2\n", {}),
        (",sigma,a\n0,0.4,1\n1,0.5,2\n", {}),
        ("name,sigma,a\nrun1,0.4,1\n2nd try,0.5,2\n", {"name": ["run1", "2nd try"]}),
        (
            "day,sigma,a\n2024-01-05,0.4,1\n2024-02-06,0.5,2\n",
            {"day": ["2024-01-05", "2024-02-06"]},
        ),
        ("id,sigma,a\n007,0.4,1\n012,0.5,2\n", {"id": ["007", "012"]}),
    ],
)
@pytest.mark.parametrize("ending", [".nc", ".csv"])
def test_members_keep_every_row_and_label(saved, tmp_path, text, labels, ending):
    problem = fp.Problem("-a*x", 1, (-2, 2), params={"a": 1})
    result = fp.steady_state(problem, sweep=fp.Members.from_csv(saved(text)))
    assert_allclose(result.variance, [0.4**2 / 2, 0.5**2 / 4], rtol=1e-3)
    result.save(tmp_path / f"out{ending}")
    stored = fp.load(tmp_path / f"out{ending}").to_xarray()
    assert {name: stored[name].values.tolist() for name in labels} == labels


def test_a_row_of_totals_is_no_member(saved):
    with pytest.raises(fp.ProblemError, match="line 4: 'Total'"):
        fp.Members.from_csv(saved("name,sigma\np,0.4\nq,0.5\nTotal,0.9\n"))


def random_file(rng, path):
    """Writes a table. Returns what a user would pass to read it, its points and its values."""

    def pick(*options):
        return options[rng.integers(len(options))]

    count = pick(2, 3, 5, 12, 40)
    x = pick(
        np.linspace(-2, 3, count),
        np.arange(count) + pick(0, 1, -3),
        np.arange(count, dtype=float),
        np.sort(rng.normal(size=count)) * 1000,
    )[:: pick(1, 1, -1)]
    force = pick(rng.normal(size=count), rng.integers(-9, 9, count), -2.5 * x + 0.125)
    x_name, name = pick("x", "position", "z", "x (nm)"), pick("force", "F [pN]", "drift")
    columns = {x_name: x, name: force}
    titled, choice = pick(True, True, False), {}
    if titled and x_name != "z" and pick(True, False):
        columns = {name: force, x_name: x}
    if pick(True, False):
        columns["error"] = pick(np.full(count, np.nan), rng.uniform(size=count))
        choice = {"column": name if titled else 1}
    if pick("pandas", "pandas", "numpy") == "numpy":
        separator = pick(" ", ",", "\t", ";")
        header = pick(separator, " ").join(columns) if titled else ""
        options = {"fmt": pick("%.18e", "%.10g", "%16.8f"), "comments": pick("# ", "", "% ")}
        np.savetxt(
            path, np.transpose([*columns.values()]), delimiter=separator, header=header, **options
        )
        return choice, x, force
    frame, separator, index = (
        pd.DataFrame(columns),
        pick(",", ",", ";", "\t", " "),
        pick(True, False),
    )
    # Above whole numbers, pandas' names "0,1" are just what a row looks like.
    header = titled or (pick(True, False) and x.dtype == float)
    if not titled:
        frame.columns = range(len(columns))
        choice = {"x": int(index), "column": 1 + index} if choice or (index and not header) else {}
    if titled and index and pick(True, False):
        frame = frame.set_index(x_name)
    frame.to_csv(
        path,
        sep=separator,
        index=index,
        header=header,
        decimal=pick(".", ",") if separator == ";" else ".",
        na_rep=pick("", "NaN", "NA"),
        float_format=pick(None, "%.8f", "%.9e"),
        quoting=pick(0, 1, 2),
        encoding=pick("utf-8", "utf-8-sig", "utf-16"),
        lineterminator=pick("\n", "\r\n"),
    )
    return choice, x, force


@pytest.mark.parametrize("seed", range(4))
def test_random_tables_are_never_misread(tmp_path, seed):
    rng, path, refused, misread = np.random.default_rng(seed), tmp_path / "table.csv", 0, []
    for _ in range(500):
        choice, x, force = random_file(rng, path)
        try:
            table = fp.Table.from_csv(path, **choice)
        except fp.ProblemError as error:
            assert str(path) in str(error)
            refused += 1
            continue
        expected, found = np.array([x, force])[:, np.argsort(x)], np.array([table.x, table.values])
        if found.shape != expected.shape or not np.allclose(found, expected, atol=1e-7):
            misread.append((choice, path.read_bytes()[:90]))
    assert not misread
    assert refused < 75
