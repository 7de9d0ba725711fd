"""A result as a number, as a table and as a figure."""

import math

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import fkrare as fk
from answers import ruin
from fkrare_exact import GradientDiffusion

pytestmark = pytest.mark.solves
WALK = fk.JumpProcess([1, -1], lambda x: (1.0, 2.0 * (x > 0)), names=["$queue"])
BUSY = fk.Problem(WALK, start=1, reach=fk.Above(12), before=fk.Below(0))
NAMES = {"names": ["time", "b"]}


@pytest.fixture(scope="module")
def result():
    return fk.estimate(BUSY)


def titles(figure):
    return [each.get_title() for each in figure.axes]


def test_a_result_is_a_number_and_a_row(result):
    (row,) = result.to_frame().itertuples()
    assert float(result) == row.value == pytest.approx(ruin(1 / 3, 12))
    assert row.low <= ruin(1 / 3, 12) <= row.high


def test_the_hits_are_a_table_after_a_save(result, tmp_path):
    result.save(tmp_path / "result.json")
    table = fk.load(tmp_path / "result.json").hits.to_frame()
    assert list(table) == ["$queue", "time", "weight"]
    assert table.weight @ table["$queue"] == pytest.approx(12)
    assert table.weight @ table.time == pytest.approx(result.hits.mean_time.value)


def test_curves_and_comparisons_are_tables():
    tail = fk.estimate(fk.Tail(fk.SteadyState(WALK, start=0, inside=fk.Above(9)), [3, 9]))
    assert list(tail.curve.to_frame().probability) == pytest.approx([2.0**-3, 2.0**-9])
    timed = fk.estimate(fk.Problem(WALK, start=0, reach=fk.Above(1), horizon=2)).timing.to_frame()
    assert list(timed.probability) == pytest.approx(list(-np.expm1(-timed.time)))
    runs = fk.compare(BUSY, ["direct"], ["solve", "restart"], rng=1, workers=1)
    assert list(runs.to_frame().probability) == [each.value for each in runs.estimates]


@pytest.mark.parametrize(
    "process",
    [
        fk.Diffusion(lambda x: -x, 1.0, **NAMES),
        fk.BrownianMotion(**NAMES),
        fk.JumpDiffusion(0.0, 1.0, 1.0, lambda x, rng: x + rng.random(), **NAMES),
        fk.ReflectedBrownianMotion([-1, -1], 1, np.eye(2), **NAMES),
        GradientDiffusion(lambda x: x @ x, 1.0, curvature=2, floor=-2, **NAMES),
    ],
    ids=lambda process: type(process).__name__,
)
def test_every_process_takes_names(process):
    reach = fk.Above(1, lambda x: x[1])
    problem = fk.Problem(process, start=[0.5, 0.5], reach=reach, horizon=1)
    table = fk.estimate(problem, "monte-carlo", "euler:dt=0.1", rng=1, workers=1).hits.to_frame()
    assert list(table) == ["time (state)", "b", "time", "weight"]
    assert table.b.min() >= 1


def test_the_figure_leads_with_the_answer(result):
    figure = result.plot()
    assert result.headline in figure.get_suptitle()
    assert titles(figure) == ["Probability of getting to each level", "Typical paths to the event"]
    levels, powers = figure.axes[0].lines[0].get_data()
    assert powers == pytest.approx([math.log10(ruin(1 / 3, each)) for each in levels])
    starts, ends = (each.get_offsets()[:, 1] for each in figure.axes[1].collections)
    assert (set(starts), set(ends)) == ({1}, {12})
    assert "Convergence" in titles(result.plot(panels="all"))


def test_a_mean_time_says_what_its_paths_are():
    figure = fk.estimate(fk.FirstPassage(WALK, start=0, reach=fk.Above(12))).plot()
    assert titles(figure) == ["The last stretch to the event, from a usual state"]


def test_axes_of_ones_own(result, tmp_path):
    figure = Figure()
    first, second, third = figure.subplots(1, 3)
    assert result.plot(ax=first) is result.importance.plot(ax=second) is figure
    result.plot(ax=third, panels="hits")
    assert [bool(each.lines or each.patches) for each in figure.axes] == [True] * 3
    for options in ({"panels": "all"}, {"path": tmp_path / "a.png"}, {"ax": figure}):
        with pytest.raises(fk.OptionError, match="ax"):
            result.plot(**{"ax": first} | options)


def test_the_map_of_a_problem_with_no_before_is_not_blank():
    problem = fk.Problem(WALK, start=0, reach=fk.Above(12), horizon=10)
    axes = fk.estimate(problem, "learned", rng=1, workers=1).importance.plot().axes[0]
    assert np.isfinite(axes.collections[1].get_array().filled(math.nan)).mean() > 0.99
    assert "one half" in [each.get_text() for each in axes.get_legend().get_texts()]


@pytest.mark.parametrize(("backend", "stays"), [("inline", False), ("widget", True)])
def test_a_figure_that_a_notebook_has_shown_is_not_left_to_be_shown_again(
    result, monkeypatch, backend, stays
):
    figure = result.plot()
    monkeypatch.setattr(pyplot, "get_backend", lambda: backend)
    figure._repr_html_()
    assert pyplot.fignum_exists(figure.number) == stays


def test_a_time_whose_probability_is_hardly_known_does_not_dwarf_the_curve():
    solved = fk.estimate(fk.Problem(WALK, start=0, reach=fk.Above(40), horizon=40))
    assert solved.timing.rel_errors.max() > 1
    assert solved.plot().axes[0].get_ylim()[1] < -10


def test_a_plugin_of_another_kind_is_named_as_such():
    with pytest.raises(fk.OptionError, match=r"no backend 'restart'\. It is among the algorithms"):
        fk.compare(BUSY, ["restart"])


def test_a_static_problem_shows_its_named_inputs_at_the_event():
    inputs, margin = [stats.norm(8, 1), stats.norm(1, 1)], fk.Below(0, lambda x: x[0] - x[1])
    problem = fk.Problem.static(inputs, reach=margin, names=["strength", "load"])
    axes = fk.estimate(problem, rng=1, workers=1).plot().axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("strength", "load")
    strength, load = axes.collections[0].get_offsets().T
    assert (strength <= load).all()


def test_counts_are_drawn_in_steps_and_a_solved_table_has_no_counts_of_paths(result):
    lines = result.plot(panels="trajectories").axes[0].lines
    assert {each.get_drawstyle() for each in lines} == {"steps-post"}
    assert result.to_csv().splitlines()[-1].startswith("target,,,")
