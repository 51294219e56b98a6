"""Tables and run files, as people really save them."""

import contextlib
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fpgpu as fp
from fpgpu.batch.runfile import examples, read_run_file
from fpgpu.model.problem import ARGUMENTS
from fpgpu.model.spec import problem_to_spec
from fpgpu.run.arguments import make_job
from fpgpu.run.catalogue import settings
from fpgpu.tasks import TASKS

TABLE = "x,drift\n-1.5,2.25\n0,-0.5\n1.5,-1e-3\n"
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")
RUN_FILE = """# Température
[problem]
drift = "a*x - x^3"
sigma = 0.4
domain = [-3, 3]
initial = { gaussian = { mean = 0, std = 0.2 } }
params = { a = 1.0 }
boundary = "absorbing"

[solve]
times = [0.5, 1]
dt = 0.01

[sweep]
sigma = { from = 0.1, to = 10, count = 3, scale = "log" }
a = [0.5, 1.0]
"""
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", name="file.txt"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("text", "encoding"),
    [(f"Dérive mesurée\r\n{TABLE}", encoding) for encoding in ENCODINGS]
    + [
        (text, "utf-8")
        for text in (
            TABLE.replace("\n", "\r\n"),
            TABLE.replace("\n", "\n\n,\n"),
            TABLE.replace(",", "\t"),
            TABLE.replace(",", "   "),
            TABLE.replace(",", " , "),
            TABLE.replace("-", "−"),
            TABLE.upper(),
            EUROPEAN,
            EUROPEAN.replace(";", "\t"),
            f"sep=;\nRun 7, 2024\n\n{EUROPEAN}",
            "# x drift\n1.5 -0.001\n-1.5 2.25\n0 -0.5",
            'Drift,X\n"2,25","-1,5"\n"-0,5",0\n"-0,001","1,5"',
            "1.5,-0.001,\n0,-0.5,\n-1.5,2.25,\n",
            "label,position,drift,remarks\na,-1.5,2.25,fine\nb,0,-0.5,\nc,1.5,-1e-3,again\n",
            TABLE.replace("\n0", "\n#### a comment\n#0,7\n0"),
        )
    ],
)
def test_tables_read_like_a_clean_one(saved, text, encoding):
    table = fp.Table.from_csv(saved(text, encoding))
    assert_array_equal([table.x, table.values], [[-1.5, 0, 1.5], [2.25, -0.5, -0.001]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x\tf\n0\t1,234\n1\t2,500\n", "line 2.*ambiguous"),
        ("x;f\n0;1,5\n1;2.5\n", "line 2.*one decimal mark"),
        ("x,f\n0,1\n1,n/a\n", "line 3.*not a finite number"),
        ("x,f\n#DIV/0!,1\n1,2\n2,3\n", "line 2.*not a finite number"),
        ("x;f\n0;1\n#N/A;2\n2;3\n", "line 3.*not a finite number"),
        ("x,f\n0,1\n#####,2\n2,3\n", "line 3.*not a finite number"),
        ("x,f\n0,\n1,\n", "line 2.*empty cell"),
        ("x,f\n0,1\n1,\n2,3\n", "line 3.*empty cell"),
        ("x,f\n0,1\n1,2,5\n", "line 3.*3 cells"),
        ("x,f\n0,1\n1,2\n0,3\n", "line 4.*second value"),
        ("x,f,g\n0,1,2\n1,2,3\n", "column=NAME"),
        ("", "no rows"),
    ],
)
def test_what_is_ambiguous_gets_its_line(saved, text, words):
    with pytest.raises(fp.ProblemError, match=words):
        fp.Table.from_csv(saved(text))


SPRING = fp.Problem("-a*x", 1, (-4, 4), params={"a": 1})


@pytest.mark.parametrize(
    "text",
    [",Sigma,A\n0,0.5,1\n1,0.75,2\n", "sigma,a,remarks\n-,[1/s],\n0.5,1,soft\n0.75,2,stiff\n"],
)
def test_members_from_a_file(saved, text):
    found = fp.steady_state(SPRING, sweep=fp.Members.from_csv(saved(text)))
    assert_allclose(found.variance, [0.5**2 / 2, 0.75**2 / 4])


def test_a_parameter_given_in_words_is_not_passed_over(saved):
    members = fp.Members.from_csv(saved("sigma,A\n0.5,soft\n0.75,stiff\n"))
    with pytest.raises(fp.ProblemError, match="'A' holds 'soft' in row 1"):
        fp.steady_state(SPRING, sweep=members)


def meaning(run_file):
    job = make_job(TASKS[run_file.task], run_file.problem, run_file.sweep, run_file.options)
    swept = {name: values.tolist() for name, values in job.request.sweep.values.items()}
    return (
        problem_to_spec(job.request.user_problem),
        settings(job),
        job.request.times.tolist(),
        swept,
    )


@pytest.mark.parametrize(
    ("text", "encoding"),
    [(RUN_FILE.replace("\n", "\r\n"), encoding) for encoding in ENCODINGS]
    + [
        (RUN_FILE.replace("0.01", '"1/100"'), "utf-8"),
        (f"My double well\n\n{RUN_FILE}", "utf-8"),
        (RUN_FILE.replace("-", "−").replace('"a*', "“a*").replace('3"', "3”"), "utf-8"),
        (RUN_FILE.replace("absorbing", "Absorbing").replace('"log', '"LOG'), "utf-8"),
        (RUN_FILE.replace("[solve]", "[Solve]").replace("sigma", "Sigma"), "utf-8"),
    ],
)
def test_run_files_read_like_a_clean_one(saved, text, encoding):
    clean = meaning(read_run_file(saved(RUN_FILE)))
    assert_allclose(clean[3]["sigma"], [0.1, 1, 10])
    assert meaning(read_run_file(saved(text, encoding))) == clean


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("drift", "drfit", "Did you mean 'drift'"),
        ("[solve]", "[solver]", "Did you mean 'solve'"),
        ("0.01", "0,01", "line 12.*0.5"),
        ("count = 3", "count = 3e12", "limit"),
        ("from = 0.1", "from = 0", "positive ends"),
        ("# Temp", "#" * 10**6, "limit"),
        ("gaussian", "gauss", "Did you mean 'gaussian'"),
    ],
    ids=lambda text: text[:20],
)
def test_run_file_mistakes(saved, old, new, words):
    with pytest.raises(fp.ProblemError, match=words):
        read_run_file(saved(RUN_FILE.replace(old, new)))


def test_overrides(saved):
    overrides = ["a=2", "cells=81", "solve.dt=0.1", "drift=-a*x", "initial.gaussian.std=1"]
    problem, settings, _, swept = meaning(read_run_file(saved(RUN_FILE), overrides))
    assert (problem["params"], problem["drift"], list(swept)) == ({"a": 2}, "-a*x", ["sigma"])
    assert (settings["cells"], settings["dt"]) == ([81], 0.1)
    assert problem["initial"] == {"gaussian": {"mean": 0, "std": 1}}


def test_paths_are_relative_to_the_run_file(saved, tmp_path):
    (tmp_path / "data").mkdir()
    saved(EUROPEAN, name="data/f.csv")
    saved("sigma\n0.5\n0.7\n", name="members.csv")
    text = "[problem]\ndrift = { table = 'data\\f.csv' }\nsigma = 1\ndomain = [-1, 1]\n"
    run_file = read_run_file(saved(text + "[sweep]\ntable = 'members.csv'"))
    assert run_file.problem.drift(0) == -0.5
    assert_array_equal(run_file.sweep.columns["sigma"], [0.5, 0.7])


PIECES = [*"()[]{},;=.\"'\n\t -+*/^<>#\\0\x00xte", "1e999", "9**9", "nan", "inf", "true", "where("]
PIECES += ["[[", "1979-05-27", "{ from = 1 }", "σ", "−", "\ud800", "table", "9" * 5000, " if "]
VALUES = ["[]", "{}", "true", "-1", "0", "nan", "inf", "1e308", "''", "'x'", "[[1, 2], [3]]"]
VALUES += ["1979-05-27", "{ table = 1 }", "['a', {}]", "{ toward = [] }", "[[0, 1], [0, 1]]"]


def mutated(text, generator):
    for _ in range(generator.randint(1, 4)):
        at = generator.randrange(len(text) + 1)
        piece = generator.choice([*PIECES, "", "", text[generator.randrange(len(text) + 1) :][:9]])
        text = text[:at] + piece + text[at + generator.choice([0, 0, 1, 5]) :]
    return text


@pytest.mark.parametrize("seed", range(4))
def test_fuzz_raises_only_our_errors(tmp_path, seed):
    generator, path, accepted = random.Random(seed), tmp_path / "fuzz.txt", 0
    keys = [*ARGUMENTS, "times", "cells", "edges", "cycle", "dt", "dtype", "task"]
    keys += ["initial.gaussian.std", "initial.point", "sweep.sigma", "cycle.pre", "params.a"]

    def save(text):
        encoding = generator.choice(ENCODINGS[:3])
        path.write_bytes(mutated(text, generator).encode(encoding, "surrogatepass"))
        return path

    def expression():
        text = mutated("where(0 < x < 1, sin(t)^2, -x/3)", generator)
        fp.Problem(text, 1, (0, 1)).drifts[0]({"x": np.ones(2), "t": 1.0, "sigma": 1.0}, 1)

    def override():
        changes = [f"{generator.choice(keys)}={generator.choice(VALUES)}"]
        return meaning(read_run_file(generator.choice(list(examples())), changes))

    readers = [
        expression,
        override,
        lambda: fp.Table.from_csv(save(generator.choice([TABLE, EUROPEAN]))),
        lambda: fp.Members.from_csv(save(TABLE)),
        lambda: meaning(read_run_file(save(generator.choice([RUN_FILE, *examples().values()])))),
    ]
    for read in readers * 300:
        with contextlib.suppress(fp.ProblemError):
            read()
            accepted += 1
    assert 50 < accepted < 1000  # The input is neither all nonsense nor all sound.
