import numpy as np
import pytest
from helpers import changed, checked, random_law

from kernelmpc.mpc.mpc import Mpc
from kernelmpc.run.figure_law import law_figure
from kernelmpc.run.figure_progress import rounds_figure
from kernelmpc.run.figure_time import runs_figure
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import START
from kernelmpc.simulation.paths import Paths
from kernelmpc.simulation.records import Round, Screening
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream

OVEN = {
    "plant": {"dt": 1, "next": {"T": "0.9*T + P"}},
    "states": {"T": {"initial": [300, 400], "target": 700}},
    "inputs": {"P": {"bounds": [0, 100]}},
    "mpc": {"horizon": 20},
    "verify": {"steps": 20},
}


CART = changed(
    OVEN,
    plant__next={"T": "T + 0.1*v", "v": "v + 0.1*P"},
    states={"T": {"initial": [-1, 0.9], "bounds": [-5, 1]}, "v": {"initial": [-0.1, 0.1]}},
    inputs__P__bounds=[-1, 1],
)
WHEEL = changed(CART, states__T={"initial": [-3, 3], "periodic": True}, inputs__P__rate=0.5)
COLUMN = {
    "plant": {"dt": 1, "transfer": {"y": "2*exp(-4*s)/(5*s + 1)*P"}},
    "outputs": {"y": {"target": 1, "bounds": [-1, 1.5], "unit": "K"}},
    "inputs": {"P": {"bounds": [-1, 1], "initial": 0}},
    "mpc": {"horizon": 10},
    "verify": {"steps": 20},
}


def figures(result, points):
    """Of the law and of the runs, with the MPC in the law's place wherever runs are drawn."""
    problem, units = result.problem, result.spec.units
    reference = Reference(Mpc(problem), result.spec.verify.steps)
    drawn = reference.uniform(Stream(0), range(8)), reference.unknowns(Stream(0), range(8))
    cases, runs, *_ = reference.run(*drawn, START)
    paths = Paths.of(*[(runs.states, runs.inputs, runs.seen)] * 2)
    law = random_law(problem, "matern", points, np.random.default_rng(0))
    boxes, failed = Boxes.around(runs.states), cases.start[:2]
    return (
        law_figure(reference, law, boxes, cases, units, 3.5, None, failed, paths),
        runs_figure(problem, paths, units, 3.5, {}),
    )


def line_in(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


@pytest.mark.parametrize(("data", "points"), [(OVEN, 2), (CART, 2), (WHEEL, 0)])
def test_the_law_figure_has_its_lines_in_view(tmp_path, data, points):
    figure = figures(checked(tmp_path, data), points)[0]
    ax, legend = figure.axes[0], [text.get_text() for text in figure.legends[0].get_texts()]
    (low, high), line = np.transpose([ax.get_xlim(), ax.get_ylim()]), line_in(ax, "MPC")
    assert not np.any((line < low) | (line > high))
    assert ("forbidden" in legend) == (data is CART)
    assert "failed starts" in legend
    assert any(text.startswith("points") for text in legend) == bool(points)


def test_figures_show_the_outputs_of_a_transfer_function_after_their_dead_time(tmp_path):
    law, runs = figures(checked(tmp_path, COLUMN), 0)
    assert (law.axes[0].get_xlabel(), law.axes[0].get_ylabel()) == ("y [K]", "P")
    assert [ax.get_ylabel() for ax in runs.axes] == [
        "y [K]",
        "largest error\nof y [K]",
        "P",
        "P_load",
    ]
    time, y = line_in(runs.axes[0], "MPC").T
    assert time[np.flatnonzero(np.abs(y - y[0]) > 1e-9)[0]] == 5


def round_of(points, gap, *, guarded=False):
    screening = Screening.model_construct(gap=gap, allowance=2, input_range=[(0, 1)], unsafe=0)
    return Round.model_construct(points=points, guarded=guarded, screening=screening)


def test_a_gap_that_the_log_axis_cannot_show_is_marked(tmp_path):
    result = checked(tmp_path, OVEN)
    verdicts = [round_of(points, gap) for points, gap in enumerate([-13, 1, np.nan, 1e30])]
    ax = rounds_figure(result.problem.model, verdicts, result.spec.units, 3.5).axes[0]
    marked = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert (marked["lower or negative"], marked["higher"]) == ([0], [2, 3])


def test_rounds_with_a_safety_filter_have_a_line_of_their_own(tmp_path):
    result = checked(tmp_path, OVEN)
    verdicts = [round_of(n, 3, guarded=i > 3) for i, n in enumerate([0, 1, 2, 4, 0, 1])]
    ax = rounds_figure(result.problem.model, verdicts, result.spec.units, 3.5).axes[0]
    lines = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert (lines["kernel controller"], lines["with a safety filter"]) == ([0, 1, 2, 4], [0, 1])
