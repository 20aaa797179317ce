import numpy as np
import pytest
from helpers import bench_for, checked, example_data, random_law

from kernelmpc.reach.boxes import Boxes
from kernelmpc.report.law_figure import law_figure

OVEN = {
    "plant": {"dt": 1, "next": {"T": "0.9*T + P"}},
    "states": {"T": {"initial": [300, 400], "target": 700}},
    "inputs": {"P": {"bounds": [0, 100]}},
    "mpc": {"horizon": 20},
    "verify": {"steps": 20},
}


@pytest.mark.parametrize("name", ["oven", "pendulum", "servo", "unicycle"])
def test_the_law_figure_has_its_lines_in_view(tmp_path, name):
    result = checked(tmp_path, OVEN if name == "oven" else example_data(name))
    bench, reference = bench_for(result, 32)
    law = random_law(result.problem, "matern", 2, np.random.default_rng(0))
    boxes = Boxes.around(bench.run(reference.mpc.start(), bench.cases).states)
    figure = law_figure(reference, law, boxes, bench.candidates, result.spec.units, 3.5, None)
    figure.draw_without_rendering()
    ax = figure.axes[0]
    (line,) = (line for line in ax.lines if line.get_label() == "MPC")
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    assert np.all((low <= line.get_xydata()) & (line.get_xydata() <= high))
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert ("forbidden" in legend) == (name in ("servo", "unicycle"))
