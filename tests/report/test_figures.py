from itertools import pairwise

import numpy as np
import pytest
from helpers import checked, data_for, example_data, random_law

from kernelmpc.reach.boxes import Boxes
from kernelmpc.report import style
from kernelmpc.report.law_figure import law_figure
from kernelmpc.report.progress_figures import rounds_figure
from kernelmpc.verify.paths import Paths

OVEN = {
    "plant": {"dt": 1, "next": {"T": "0.9*T + P"}},
    "states": {"T": {"initial": [300, 400], "target": 700}},
    "inputs": {"P": {"bounds": [0, 100]}},
    "mpc": {"horizon": 20},
    "verify": {"steps": 20},
}


@pytest.mark.parametrize(
    ("name", "points"), [("oven", 0), ("oven", 2), ("pendulum", 2), ("servo", 2), ("unicycle", 0)]
)
def test_the_law_figure_has_its_lines_in_view(tmp_path, name, points):
    result = checked(tmp_path, OVEN if name == "oven" else example_data(name))
    data, reference = data_for(result, 32)
    law = random_law(result.problem, "matern", points, np.random.default_rng(0))
    drawn = data.cases.start, data.cases.unknowns
    both = [reference.simulator.run(policy, *drawn) for policy in (reference.mpc.start(), law)]
    boxes, paths = (
        Boxes.around(both[0].states),
        Paths.of(*((r.states, r.inputs, r.seen) for r in both)),
    )
    figure = law_figure(
        reference,
        law,
        boxes,
        data.candidates,
        result.spec.units,
        3.5,
        None,
        data.cases.start[:2],
        paths,
    )
    figure.draw_without_rendering()
    ax = figure.axes[0]
    (line,) = (line for line in ax.lines if line.get_label() == "MPC")
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    assert np.all((low <= line.get_xydata()) & (line.get_xydata() <= high))
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert ("forbidden" in legend) == (name in ("servo", "unicycle"))
    assert ("failed starts" in legend) == (name != "oven")
    assert any(text.startswith("points") for text in legend) == bool(points)


@pytest.mark.parametrize("view", [(0.0101, 0.0139), (-101325.9, -101325.1), (0, 9e5), (0, 1)])
@pytest.mark.parametrize("columns", [1, 2])
def test_long_tick_labels_do_not_run_together(tmp_path, view, columns):
    figure = style.new_figure(3.5, 2)
    for ax in figure.subplots(2, columns, sharex=True).flat:
        ax.set_xlim(view)
    style.save(figure, [tmp_path / "figure.png"], 100)
    labels = [t for t in ax.get_xticklabels() if view[0] <= t.get_position()[0] <= view[1]]
    assert len(labels) >= 2
    assert all(a.get_window_extent().x1 < b.get_window_extent().x0 for a, b in pairwise(labels))


def test_a_gap_that_the_log_axis_cannot_show_is_marked(tmp_path):
    result = checked(tmp_path, OVEN)
    rest = {"allowance": 2, "input_range": [[0, 1]], "unsafe": 0}
    verdicts = [
        {"points": points, "screening": rest | {"gap": gap}}
        for points, gap in enumerate([-13, 1, None, 1e30])
    ]
    ax = rounds_figure(result.problem.model, verdicts, result.spec.units, 3.5).axes[0]
    marked = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert (marked["lower or negative"], marked["higher"]) == ([0], [2, 3])


def test_rounds_with_a_guard_have_a_line_of_their_own(tmp_path):
    result = checked(tmp_path, OVEN)
    screening = {"gap": 3, "allowance": 2, "input_range": [[0, 1]], "unsafe": 0}
    verdicts = [
        {"points": points, "guarded": round_ > 3, "screening": screening}
        for round_, points in enumerate([0, 1, 2, 4, 0, 1])
    ]
    ax = rounds_figure(result.problem.model, verdicts, result.spec.units, 3.5).axes[0]
    lines = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert (lines["kernel controller"], lines["with a guard"]) == ([0, 1, 2, 4], [0, 1])
