"""Pictures follow the mass and go where they are told, and long calls show their progress."""

import io
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fpgpu as fp
from fpgpu.job import progress

LINE = (-np.inf, np.inf)
WELL = fp.Problem("x - x^3", 0.5, (-3, 3), fp.Gaussian(0, 0.2))
FLOW = fp.Problem(("y - x", "-x - y"), 1, ((-40, 40), (-4, 4)), fp.Gaussian((0, 1), 0.7))


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def test_the_axes_follow_the_mass():
    growth = fp.solve(fp.Problem("0.1*x", "0.5*x", (0, np.inf), fp.Point(1)), [1, 5, 10])
    assert 25 < growth.plot().axes[0].get_xlim()[1] < 45
    heavy = fp.steady_state(fp.Problem("-1.5*x/(1 + x^2)", 1, LINE))
    assert 3 < heavy.plot().axes[0].get_xlim()[1] < 10
    heaped = fp.steady_state(fp.Problem("0.25 - x", "sqrt(x)", (0, np.inf)))
    assert 2 < heaped.plot().axes[0].get_ylim()[1] < 20
    spike = fp.solve(WELL.replace(initial=fp.Point(0)), [0, 0.5, 1])
    assert spike.plot().axes[0].get_ylim()[1] == pytest.approx(1.05 * spike.density[1].max())
    assert (
        fp.steady_state(FLOW, cells=(243, 27), estimate_error=False).plot().axes[0].get_xlim()[1]
        < 5
    )


def test_curves_for_a_few_and_a_map_for_many():
    (axes,) = fp.solve(WELL, [1], sweep={"sigma": [0.5, 1]}).plot().axes
    assert [line.get_label() for line in axes.lines] == ["σ = 0.5", "σ = 1"]
    many = fp.solve(WELL, [1], sweep={"sigma": np.linspace(0.5, 1, 20)}).plot().axes[0]
    assert many.collections and many.get_ylabel() == "σ"
    for times, kind in ((np.linspace(0, 2, 50), "auto"), ([1, 2], "heatmap")):
        axes = fp.solve(WELL, times).plot(kind).axes[0]
        assert axes.collections and (axes.get_xlabel(), axes.get_ylabel()) == ("x", "t")


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: fp.solve(WELL, [1, 2]), "auto"),
        (lambda: fp.solve(WELL, [1, 2]), "moments"),
        (lambda: fp.solve(WELL, [1, 2], sweep={"sigma": [0.5, 1]}), "auto"),
        (lambda: fp.solve(WELL, [1, 2], sweep={"sigma": [0.5, 1]}), "heatmap"),
        (lambda: fp.solve(WELL.replace(boundary="absorbing", domain=(-1, 1)), [1, 2]), "outflow"),
        (lambda: fp.steady_state(FLOW, cells=27, estimate_error=False), "auto"),
    ],
)
def test_on_the_users_own_axes(make, kind):
    result = make()
    figure, (other, ax) = plt.subplots(2)
    assert result.plot(kind, ax=ax, title="Mine") is figure
    assert ax.has_data() and not other.has_data() and ax.get_title() == "Mine"
    assert plt.get_fignums() == [figure.number]
    assert result.plot(kind, figsize=(5, 4)).get_size_inches().tolist() == [5, 4]
    with pytest.raises(fp.ProblemError, match="Did you mean 'title'"):
        result.plot(kind, titel="Mine")


def test_a_second_picture_leaves_the_first_in_view():
    ax = plt.subplots()[1]
    for centre in (0, 100):
        fp.steady_state(fp.Problem(f"{centre} - x", 1, LINE)).plot(ax=ax)
    assert ax.get_xlim()[0] < -1 and ax.get_xlim()[1] > 101


def test_the_notebook_runs_and_shows_its_picture_once(tmp_path, monkeypatch):
    nbclient = pytest.importorskip("nbclient")
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(Path(__file__).parent.parent / "gallery/quantiles.ipynb", 4)
    watched = "from fpgpu.job import progress; assert progress.is_watched()"
    notebook.cells += map(nbformat.v4.new_code_cell, ["solution.plot();", watched])
    manager = {"kernel_name": "python3", "resources": {"metadata": {"path": str(tmp_path)}}}
    nbclient.NotebookClient(notebook, timeout=120, **manager).execute()
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    pictures = [sum("image/png" in each.get("data", {}) for each in cell.outputs) for cell in code]
    assert pictures == [int(".plot(" in cell.source) for cell in code]


class Terminal(io.StringIO):
    def isatty(self):
        return True


CALLS = [
    lambda **options: fp.solve(WELL, [1], sweep={"sigma": [0.5, 1]}, **options),
    lambda **options: fp.steady_state(WELL, sweep={"sigma": [0.5, 1]}, **options),
    lambda **options: fp.relaxation_rates(WELL, 1, sweep={"sigma": [0.5, 1]}, **options),
    lambda **options: fp.run_batch(
        WELL, "a.nc", times=[1], sweep={"sigma": [0.5, 1]}, overwrite=True, **options
    ),
    lambda **options: fp.log_likelihood(
        WELL, fp.Samples([1]), sweep={"sigma": [0.5, 1]}, **options
    ),
]


@pytest.mark.parametrize("call", CALLS)
def test_progress(call, monkeypatch, tmp_path):
    def written(stream, **options):
        monkeypatch.setattr(sys, "stderr", stream)
        call(**options)
        return "members" in stream.getvalue()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(progress, "SILENT_SECONDS", 1e3)
    assert not written(Terminal())
    monkeypatch.setattr(progress, "SILENT_SECONDS", 0)
    assert written(Terminal()) and written(io.StringIO(), progress=True)
    assert not written(io.StringIO()) and not written(Terminal(), progress=False)
    seen = []
    call(progress=lambda done, total: seen.append((done, total)))
    assert seen == sorted(seen) and (seen[0], seen[-1]) == ((0, 2), (2, 2))
    with pytest.raises(fp.ProblemError, match="True, False"):
        call(progress="yes")
