"""What the commands accept and print, and what their pictures show."""

import re
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import fpgpu as fp

RUN = """
[problem]
drift = "-a*x"
sigma = 0.5
domain = [-3, 3]
initial = { point = 0.3 }
params = { a = 1.0 }

[solve]
times = [1]
"""
MEMBERS = {"sigma": [0.4, 0.4, 0.8, 0.8], "a": [1, 2, 1, 2]}
WELL = fp.Problem("a*x - x^3", 0.8, (-3, 3), fp.Gaussian(0, 0.4), params={"a": 1})


def run(command, text, options="", code=0):
    Path("run.toml").write_text(text, "utf-8")
    return command(f"run run.toml -o out.nc --no-plot {options}", code)


@pytest.mark.parametrize("name", ["µ", "ϕ", "ϵ", "ℓ", "γ", "π"])
@pytest.mark.parametrize("quote", ["", '"'])
def test_greek_names(command, name, quote):
    run(command, RUN.replace("-a*x", f"-{name}*x").replace("{ a ", f"{{ {quote}{name}{quote} "))
    assert_allclose(fp.load("out.nc").mean, 0.3 / np.e, rtol=1e-2)


@pytest.mark.parametrize(
    ("written", "plain"), [("x²³", "x^23"), ("x⁴", "x^4"), ("(2+x)⁻¹", "1/(2+x)")]
)
def test_raised_digits(written, plain):
    found, expected = (fp.steady_state(fp.Problem(each, 1, (-1, 1))) for each in (written, plain))
    assert_allclose(found.density, expected.density)


@pytest.mark.parametrize(
    ("drift", "hint"), [("|x|", "abs(x)"), ("Exp[-x]", "round brackets"), ("x(1-x)", "*")]
)
def test_hints_for_other_notations(drift, hint):
    with pytest.raises(fp.ProblemError, match=re.escape(hint)):
        fp.Problem(drift, 1, (-1, 1))


@pytest.mark.parametrize("name", ["force", "table", "data"])
def test_a_windows_path_works_or_says_to_turn_the_slash(command, name):
    Path("in").mkdir()
    Path(f"in/{name}.csv").write_text("x,force\n-3,3\n0,0\n3,-3\n")
    printed = run(command, RUN.replace('"-a*x"', f'{{ table = "in\\{name}.csv" }}'))
    assert "'x'" in printed and "'force'" in printed and "3 rows" in printed


def test_lists_on_the_command_line(command):
    run(command, RUN, "--set domain=[-pi,pi] --set times=1,2")
    result = fp.load("out.nc")
    assert_allclose([result.edges[[0, -1]], result.t], [[-np.pi, np.pi], [1, 2]])


def test_a_value_on_the_command_line_replaces_a_column_of_members(command):
    Path("members.csv").write_text("sigma,a\n0.4,1\n0.8,2\n")
    run(command, RUN + '[sweep]\ntable = "members.csv"\n', "--set sigma=0.6 --set times=[30]")
    assert_allclose(fp.load("out.nc").variance.ravel(), [0.18, 0.09], rtol=1e-2)


def test_an_unknown_key_is_a_sentence(command):
    assert "Unknown The" not in run(command, "colour = 1\n" + RUN, code=2)


def test_an_input_is_not_replaced_even_by_force(command):
    Path("force.csv").write_text("x,force\n-3,3\n3,-3\n")
    Path("run.toml").write_text(RUN.replace('"-a*x"', '{ table = "force.csv" }'))
    assert "input" in command("run run.toml -o force.csv --force", 2)
    assert Path("force.csv").read_text().startswith("x,force")


@pytest.mark.parametrize(
    ("task", "walls", "answer"),
    [
        ("solve", "reflecting", 0.3 / np.e),
        ("steady_state", "reflecting", 0.125),
        ("relaxation_rates", "reflecting", 1.0),
        ("first_passage", "absorbing", 0.55),
    ],
)
def test_run_and_info_print_a_small_answer_with_its_error(command, task, walls, answer):
    drift = "0" if task == "first_passage" else "-a*x"
    text = RUN.replace("-a*x", drift).replace("[solve]", f'boundary = "{walls}"\n[solve]')
    text = text if task == "solve" else text.replace("times = [1]", f'task = "{task}"')
    for printed in (run(command, text), command("info out.nc")):
        values = re.findall(r"(-?\d[\d.e+-]*) ± \d", printed)
        assert np.isclose(np.array(values, float), answer, rtol=5e-3).any(), printed


def test_moments_do_not_depend_on_what_was_read_before():
    first, second = fp.solve(WELL, [1]), fp.solve(WELL, [1])
    first.mass  # noqa: B018
    for each in (first, second):
        each.density[...] *= 2
    assert first.mass == second.mass


@pytest.fixture
def drawn(command, monkeypatch):
    """Saves a result, runs `fpgpu plot` on it, and returns the figure's axes."""
    figures = []
    save = plt.Figure.savefig
    monkeypatch.setattr(
        plt.Figure, "savefig", lambda self, *a, **k: (figures.append(self), save(self, *a, **k))
    )

    def draw(result, options=""):
        result.save("out.nc", overwrite=True)
        command(f"plot out.nc {options}")
        return figures[-1].axes

    return draw


def test_several_values_pick_one_row_of_a_members_table(drawn):
    result = fp.steady_state(WELL, sweep=fp.Members(MEMBERS))
    (line,) = drawn(result, "--at sigma=0.8 --at a=2")[0].lines
    assert_allclose(line.get_ydata(), result.density[3])


def test_a_heat_map_shows_every_row_of_a_members_table(drawn):
    result = fp.steady_state(WELL, sweep=fp.Members(MEMBERS))
    mesh = drawn(result, "--kind heatmap")[0].collections[0]
    bands = np.diff(mesh.get_coordinates()[:, 0, 1])
    assert len(bands) == 4 and bands.min() > 0 and np.ptp(bands) == 0


def test_a_mean_that_is_only_rounding_is_drawn_flat(drawn):
    result = fp.solve(WELL, np.linspace(0.1, 1, 9))
    assert min(np.ptp(each.get_ylim()) for each in drawn(result, "--kind moments")) > 1e-4


def test_a_single_result_shows_its_numbers(drawn):
    result = fp.steady_state(fp.Problem("1 - x", 1, (-4, 6)))
    texts = [text.get_text() for axes in drawn(result, "--kind moments") for text in axes.texts]
    assert np.isclose(np.array(texts, float), 0.5, rtol=1e-2).any()


def test_plot_after_run_keeps_both_pictures(command):
    Path("run.toml").write_text(RUN)
    command("run run.toml -o out.nc")
    command("plot out.nc")
    assert len(list(Path().glob("*.png"))) == 2


@pytest.mark.parametrize("task", [fp.steady_state, fp.first_passage])
def test_a_swept_name_mode_can_be_drawn(drawn, task):
    walls = "absorbing" if task is fp.first_passage else "reflecting"
    problem = fp.Problem("mode - x", 1, (-2, 3), fp.Point(0), params={"mode": 0}, boundary=walls)
    line = drawn(task(problem, sweep={"mode": [0, 0.5, 1]}), "--kind moments")[0].lines[0]
    assert_allclose(line.get_xdata(), [0, 0.5, 1])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_arrives_in_a_finaliser_still_stops_the_run(command, monkeypatch, number):
    class Unlucky:
        def __del__(self):
            signal.raise_signal(number)

    def run_file(*arguments, **options):
        Unlucky()
        for _ in range(500):
            time.sleep(0.01)

    monkeypatch.setattr("fpgpu.cli.running.run_file", run_file)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert "Stopped" in command("run double-well", 128 + number)
    finally:
        signal.signal(signal.SIGINT, usual)
