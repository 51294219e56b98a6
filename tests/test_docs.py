"""The code in the README, the manual, the gallery and the docstrings runs as printed."""

import doctest
import importlib
import inspect
import re
import runpy
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fpgpu as fp
from fpgpu import limits
from fpgpu.cli import main
from fpgpu.expressions.functions import FUNCTIONS
from tests.simulations import decisions, of_decisions

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def each_of(paths):
    return pytest.mark.parametrize("path", list(paths), ids=lambda path: path.name)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@each_of(page for page in PAGES if blocks(page, "python"))
def test_python_in_pages(path):
    exec(compile("\n".join(blocks(path, "python")), path.name, "exec"), {})


def test_commands_in_first_steps(capsys):
    (script,) = blocks(ROOT / "docs/first-steps.md", "sh")
    for line in script.splitlines():
        command, _, target = line.partition(" > ")
        assert main(shlex.split(command)[1:]) == 0, line
        said = capsys.readouterr().out
        if target:
            Path(target).write_text(said, "utf-8")


def test_the_run_file_in_the_reference():
    Path("run.toml").write_text(*blocks(ROOT / "docs/run-files.md", "toml"))
    assert main(["run", "run.toml", "--no-plot"]) == 0
    assert fp.load("run.nc").density.shape == (40, 2, 2, 243)


def test_the_run_file_for_a_fit():
    Path("fit.toml").write_text(*blocks(ROOT / "docs/fitting-files.md", "toml"))
    data = decisions(0, 400)
    columns = np.arange(400) % 2, data.times, data.wall, data.conditions["coh"]
    np.savetxt(
        "trials.csv", np.transpose(columns), "%g", ",", header="subject,rt,correct,coherence"
    )
    assert main(["fit", "fit.toml", "--no-plot"]) == 0
    _, times, wall, coh = (each[1::2] for each in columns)
    second = fp.ExitTimes(times, wall, {"coh": coh}, "t0", 0.02, 2)
    exact = of_decisions(second, **(found := fp.load("fit.nc")["1"]).params)
    assert found.log_likelihood == pytest.approx(exact, abs=0.05)


@each_of(sorted(ROOT.glob("gallery/*.py")))
def test_gallery(path):
    runpy.run_path(str(path))
    assert Path(f"{path.stem}.png").exists()
    assert f"gallery/{path.name}" in (ROOT / "docs/gallery.md").read_text("utf-8")


@each_of(path for path in sorted(ROOT.glob("fpgpu/**/*.py")) if ">>>" in path.read_text("utf-8"))
def test_docstring_examples(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, tried = doctest.testmod(importlib.import_module(name))
    assert tried and not failed


@each_of(PAGES)
def test_links_lead_somewhere(path):
    for target in re.findall(r'(?:\]\(|src=")([^)"#]+)', path.read_text("utf-8")):
        assert target.startswith("https://") or (path.parent / target).exists(), target


@pytest.mark.parametrize("name", sorted(set(fp.__all__) - {"__version__"}))
def test_public_names_document_every_argument(name):
    public = getattr(fp, name)
    assert public.__doc__ and f"::: fpgpu.{name}\n" in (ROOT / "docs/api.md").read_text("utf-8")
    if inspect.isclass(public) and issubclass(public, Exception):
        return
    if "Attributes\n" not in public.__doc__:  # Users do not build results.
        section = public.__doc__.split("Parameters\n")[1]
        assert set(inspect.signature(public).parameters) <= set(re.findall(r"\w+", section))


def test_the_reference_lists_the_functions_and_limits():
    page = (ROOT / "docs/problems.md").read_text("utf-8")
    spelt_otherwise = re.compile(r"a(rc)?(sin|cos|tan)|m(in|ax)imum")
    assert {name for name in FUNCTIONS if not spelt_otherwise.match(name)} <= set(
        re.findall(r"\w+", page)
    )
    for name in filter(str.isupper, dir(limits)):
        value = getattr(limits, name)
        for each in value.values() if isinstance(value, dict) else [value]:
            forms = (f"{each:,}", f"{each // 10**6:,} million", f"{each // 10**6} MB")
            assert any(form in page for form in forms), name
