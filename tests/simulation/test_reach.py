from itertools import pairwise

import numpy as np
import pytest
from helpers import TINY, checked, example, reference_of
from scipy.stats import chisquare

from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.explore import explore
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream, design_samples, theorem_samples
from kernelmpc.simulation.simulate import Simulator
from kernelmpc.simulation.survey import survey


def test_sample_sizes():
    assert theorem_samples(1e-2, 1 - 1e-5, 2) == 2455
    assert theorem_samples(1e-4, 1 - 1e-5, 2) == 245_411
    paper = example("pendulum").spec
    strict = paper.model_copy(update={"verify": paper.verify.model_copy(update={"risk": 1e-4})})
    assert design_samples(paper, 2) == design_samples(strict, 2) == 2455


@pytest.mark.parametrize("width", [1, 4, 7])
def test_a_samples_numbers_do_not_depend_on_the_batches(width):
    stream = Stream(5).child("a")
    parts = [stream.uniform(range(100)[i : i + 15], width) for i in range(0, 100, 15)]
    whole = stream.uniform(range(100), width)
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    assert (
        len(np.unique(np.r_[whole, Stream(5).child("b").uniform(range(100), width)])) == 200 * width
    )


@pytest.mark.parametrize("flat", [False, True])
def test_samples_are_uniform_in_overlapping_boxes(flat):
    low, high = (
        np.array([[0.0, 0], [1, 0], [1, 0], [9, 0]]),
        np.array([[2.0, 1], [4, 1], [2, 1], [9, 1]]),
    )
    high[:, 1] *= not flat
    points = Boxes(low, high).sample(Stream(0), range(8000))
    counts = np.histogram(points[:, 0], np.arange(0, 4.1, 0.5))[0]
    assert counts.sum() == 8000
    assert chisquare(counts).pvalue > 1e-3


def test_a_run_is_the_plant_written_by_hand():
    reference, stream = reference_of("pendulum_disturbed"), Stream(0)
    z, w = reference.starts(stream, range(50)), reference.unknowns(stream, range(50))
    runs, cost = reference.simulator.run(lambda z: z @ [[3.0], [2.0]], z, w), 0
    for torque, gain in w.transpose(1, 2, 0):
        (theta, omega), u = z.T, z @ [3.0, 2.0]
        cost += 10 * theta**2 + omega**2 + u**2
        z = z + 0.1 * np.c_[omega, np.sin(theta) - gain * u + torque]
    np.testing.assert_allclose(runs.cost, cost, rtol=1e-12)
    assert np.ptp(w[..., 1], axis=1).max() == 0 < np.ptp(w[..., 0], axis=1).min()
    assert [w[..., 0].min(), w[..., 0].max()] == pytest.approx([-0.3, 0.3], abs=0.01)


def test_exploring_noise_fills_the_margin():
    reference = reference_of("pendulum")
    seen = explore(reference, 0, reference.starts(Stream(0), range(40)), 40)
    applied = [np.sin(a[:, 0]) - (b[:, 1] - a[:, 1]) / 0.1 for a, b in pairwise(seen.states)]
    noise = applied - seen.inputs[..., 0]
    assert [noise.min(), noise.max()] == pytest.approx([-0.5, 0.5], abs=0.01)


def test_infeasible_states_in_the_boxes_are_counted_and_drawn_again(tmp_path):
    reference = Reference(
        Mpc(checked(tmp_path, states__v__bounds=[-2, 2], inputs__u__margin=0.5).problem), 5
    )
    boxes = Boxes(np.array([[-3.0, 1.0]]), np.array([[-2.9, 4.0]]))
    cases, redrawn = reference.in_boxes(boxes, Stream(0), range(40))
    assert redrawn > 5
    assert np.isfinite(cases.mpc_cost).sum() == 40
    assert cases.start[:, 1].max() < 3
    np.testing.assert_array_equal(
        reference.in_boxes(boxes, Stream(0), range(30, 40))[0].start, cases.start[30:]
    )


def test_the_cost_counts_the_files_terminal_cost_after_its_steps(tmp_path):
    problem = checked(tmp_path, TINY, mpc__terminal_cost="7*x^2").problem
    runs = Simulator(problem).run(lambda z: 0 * z, np.ones((1, 1)), np.zeros((1, 9, 0)), steps=4)
    assert runs.cost[0] == pytest.approx(sum(0.81**k for k in range(4)) + 7 * 0.81**4)


def test_one_state_that_never_rests_excuses_no_other(tmp_path):
    # a and b circle for ever, whatever the input does.
    spin = {"a": "0.6*a - 0.8*b", "b": "0.8*a + 0.6*b", "x": "0.9*x + u"}
    states = {"x": {"initial": [1, 2]}, "a": {"initial": [0.5, 1]}, "b": {"initial": 0}}
    mpc = {"horizon": 12, "stage_cost": "x^2 + u^2 + 0.01*a^2", "terminal": "none"}
    problem = checked(tmp_path, TINY, plant__next=spin, states=states, mpc=mpc).problem
    settling = survey(Reference(Mpc(problem), 20), 0, 64).settling
    assert settling.names == ["x"]
    assert settling.radius[0] < 0.03
