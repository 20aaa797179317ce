"""Outcomes, on loops whose truth is known from theory or from brute force."""

from dataclasses import replace
from itertools import product

import casadi as ca
import numpy as np
import pytest
from helpers import PROBLEMS, ROOT, changed, checked, example_data, kernelmpc, random_law, write

from kernelmpc import Controller
from kernelmpc.certify.proof_coverage import refuse_unprovable
from kernelmpc.certify.proof_machine import evaluate
from kernelmpc.certify.proof_outcome import Proof, proof_in_words
from kernelmpc.certify.proof_stored import stored_prover
from kernelmpc.certify.prover import GROUPS, QUICK, THOROUGH, Prover
from kernelmpc.core import compiler
from kernelmpc.core.controller_file import save
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.instructions import record
from kernelmpc.core.schedule import Schedule
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Output, Problem, Terminal
from kernelmpc.model.reader import ProblemFile
from kernelmpc.mpc.checks import check

BUDGET = 4e7
FIXTURE = ROOT / "tests/fixtures/format_1"
SCALAR = {
    "name": "scalar",
    "plant": {"dt": 1, "next": {"x": "1.25*x + u"}},
    "states": {"x": {"initial": [-3, 3]}},
    "inputs": {"u": {"bounds": [-1, 1], "margin": 0}},
    "mpc": {"horizon": 5},
    "verify": {"steps": 20},
}


def linear(folder, gain=(-0.75,), feasible=None, law=None, **changes):
    """A prover for u = clip(gain z). On SCALAR that holds x where |x| < 4, and nowhere else."""
    spec = ProblemFile(write(folder, changed(SCALAR, **changes))).read()
    model = Model(spec)
    schedule, scales = (
        Schedule.of_degree(model.parameter_ranges, 0),
        (np.ones(model.nz), np.ones(1)),
    )
    origin, offset = np.zeros((1, model.nz)), np.zeros((1, 1))
    terminal = Terminal(schedule, origin, offset, None, None, None, True, *scales, "")
    problem = Problem(model, replace(terminal, sources=dict.fromkeys(spec.states, "given")))
    base = random_law(problem, "squared_exponential", 0, np.random.default_rng(0))
    return Prover(problem, spec, replace(base, gain=np.array([[gain]]), **(law or {})), feasible)


def lqr(folder, data):
    found = checked(folder, data)
    law = random_law(found.problem, "matern", 0, np.random.default_rng(0))
    return Prover(found.problem, found.spec, replace(law, gain=found.problem.terminal.K))


def test_an_input_on_its_bound_and_a_start_on_its_bound_are_proved(tmp_path):
    proof = linear(tmp_path, states__x__bounds=[-3, 3]).prove(BUDGET)
    assert (proof.status, proof.share, proof.reason) == ("proved", 1, None)
    assert np.abs(proof.final_error["x"]).max() < 1e-4
    assert np.ptp(proof.pieces, axis=2).sum() == 6


def test_a_single_start_is_proved(tmp_path):
    assert linear(tmp_path, states__x__initial=2).prove(BUDGET).status == "proved"


def test_the_final_error_holds_the_worst_disturbance(tmp_path):
    changes = {"plant__next__x": "1.25*x + u + w", "disturbances__w__range": [-0.05, 0.1]}
    proof = linear(tmp_path, **changes).prove(BUDGET)
    low, high = proof.final_error["x"]
    assert proof.status == "proved"
    assert -0.2 < low <= -0.05 / (1 - 0.5) and 0.1 / (1 - 0.5) <= high < 0.3


@pytest.mark.parametrize("section", ["disturbances", "uncertain", "parameters"])
def test_the_worst_unknown_is_found(tmp_path, section):
    """x = 3 comes back exactly if w < 0.25."""
    for most, status in ((0.24, "proved"), (0.2501, "refuted")):
        changes = {"plant__next__x": "1.25*x + u + w", f"{section}__w__range": [0, most]}
        gain = (-0.75, 0) if section == "parameters" else (-0.75,)
        assert (
            linear(tmp_path, gain, states__x__bounds=[-3, 3], **changes).prove(BUDGET).status
            == status
        )


def test_the_share_is_that_of_the_basin(tmp_path):
    proof = linear(tmp_path, states__x__initial=[-5, 5]).prove(BUDGET)
    assert proof.status == "refuted"
    assert 0.799 < proof.share <= 0.8 and np.abs(proof.pieces).max() < 4
    assert all(abs(item.start[0]) > 4 for item in proof.counterexamples)


def test_only_a_feasible_start_refutes_on_a_region(tmp_path):
    def prove(feasible):
        changes = {"states__x__initial": [-5, 5], "verify__starts": "feasible"}
        return linear(tmp_path, feasible=feasible, **changes).prove(BUDGET)

    inner, outer = prove(lambda z: np.abs(z[:, 0]) < 3), prove(lambda z: np.abs(z[:, 0]) < 4.5)
    assert (inner.status, inner.share_of_feasible) == ("undecided", 1)
    assert outer.status == "refuted" and 4 < abs(outer.counterexamples[0].start[0]) < 4.5
    assert outer.share_of_feasible == pytest.approx(4 / 4.5, abs=0.04)
    assert prove(None).status == "undecided"


@pytest.mark.parametrize(
    ("name", "state", "precision"), [("cartpole", "v", "float32"), ("quadcopter", "vx", "float64")]
)
def test_one_corner_that_breaks_a_bound_by_a_millionth_is_found(tmp_path, name, state, precision):
    data = changed(example_data(name), export__precision=precision, mpc__terminal="none")
    # Near enough for the LQR.
    for item in data["states"].values():
        item["initial"] = [end / 2 for end in item["initial"]]
    prover = lqr(tmp_path, data)
    model, law = prover.problem.model, prover.law
    z = np.array(list(product(*model.initial_states)))
    advance, values = ca.Function("next", [model.z, model.u], [model.next]), []
    for _ in range(60):
        z = advance(z.T, law(z).T).full().T
        values.append(z[:, model.arguments.index(state)])
    peak, span = float(np.max(values)), float(np.ptp(values))

    def with_bound(bound):
        changes = {f"states__{state}__bounds": [-100, bound], f"states__{state}__margin": 0}
        spec = ProblemFile(write(tmp_path, changed(data, **changes))).read()
        return Prover(Problem(Model(spec), prover.problem.terminal), spec, law).prove(BUDGET)

    proof = with_bound(peak - 1e-6 * span)
    assert proof.status == "refuted" and proof.share < 1
    assert 0 < proof.counterexamples[0].excess < 2e-6 * span
    assert with_bound(peak + 0.02 * span).status == "proved"


def test_a_bound_that_is_broken_long_after_the_certificate_ends(tmp_path):
    changes = {"plant__next__x": "x + 0.01 + 0*u", "states__x__bounds": [-3, 8]}
    proof = linear(tmp_path, **changes).prove(BUDGET)
    assert proof.status == "refuted" and proof.counterexamples[0].step >= 500


def test_a_start_that_rests_elsewhere_is_not_proved(tmp_path):
    changes = {"plant__next__x": "x - 0.5*sin(x) + 0*u", "states__x__initial": [-3, 5]}
    proof = linear(tmp_path, **changes).prove(BUDGET)
    assert proof.status == "undecided" and "not near the target" in proof.reason
    assert proof.share == pytest.approx((np.pi + 3) / 8, abs=1e-3)


def test_a_periodic_state_may_end_a_turn_away(tmp_path):
    """Starts on the seam, where the law jumps, go either way."""
    changes = {"plant__next__x": "x + u", "states__x": {"initial": [-7, 7], "periodic": True}}
    proof = linear(tmp_path, **changes).prove(BUDGET)
    assert proof.status == "proved" and np.abs(proof.final_error["x"]).max() < 1e-4


def test_both_sides_of_a_switch_are_followed(tmp_path):
    def prove(weight):
        law = {
            "centres": np.ones((2, 1)),
            "scale": np.ones(1),
            "weights": np.array([[0], [weight]]),
        }
        law |= {"widths": np.full((2, 1), 1e4), "switch": np.array([-1.0, 1]), "split": 1}
        return linear(tmp_path, law=law, constraints=[{"expr": "x*u <= 0.1"}]).prove(BUDGET)

    # The law has a spike, 1e-4 wide, just below x = 1.
    assert prove(0.3).status == "proved"
    assert prove(0.9).status == "refuted"


def test_the_rounding_of_a_limit_to_float32_counts(tmp_path):
    changes = {"inputs__u__bounds": [-0.8, 0.8], "states__x__initial": [-2, 2]}
    assert linear(tmp_path, **changes).prove(BUDGET).status == "proved"
    proof = linear(tmp_path, export__precision="float32", **changes).prove(BUDGET)
    assert proof.status == "refuted"
    assert proof.counterexamples[0].excess == float(np.float32(0.8)) - 0.8


def test_a_rate_and_a_constraint_on_state_and_input(tmp_path):
    def prove(rate, most):
        changes = {"inputs__u__rate": 0.5, "inputs__u__initial": 0, "states__x__initial": [0, 1]}
        changes["constraints"] = [{"expr": f"x^2 + u^2 <= {most}"}]
        law = {"rates": np.array([[-rate, rate]])}
        return linear(tmp_path, (-0.75, 0), law=law, **changes).prove(BUDGET)

    assert prove(0.5 - 1e-15, 1.251).status == "proved"
    assert prove(0.5 - 1e-15, 1.249).counterexamples[0].constraint.startswith("x^2")
    assert prove(0.5 + 1e-9, 2).counterexamples[0].constraint == "change of u >= -0.5"


@pytest.mark.parametrize(
    ("changes", "gain", "reason"),
    [
        ({"plant__next__x": "x + 0*u"}, (0,), "come to rest"),
        ({"parameters__r": {"range": [0, 1], "change": 0.1}}, (-0.75, 0), "parameters that change"),
        ({"sensors__y": {"expr": "x", "noise": 0.1}}, (-0.75,), "sensors"),
    ],
)
def test_what_is_not_covered_is_not_applicable(tmp_path, changes, gain, reason):
    proof = linear(tmp_path, gain, **changes).prove(BUDGET)
    assert (proof.status, proof.share) == ("not_applicable", 0) and reason in proof.reason


def test_without_a_compiler_nothing_is_proved(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "available", lambda: False)
    assert "C compiler" in linear(tmp_path).prove(BUDGET).reason


def test_cores_change_nothing_and_a_lost_part_is_noticed(tmp_path):
    data = changed(
        example_data("cartpole"), states__theta__initial=[-1, 1], states__v__initial=[-4, 4]
    )
    prover = lqr(tmp_path, changed(data, mpc__terminal="none"))
    opening = prover.open(BUDGET / 2)
    groups = prover.deepen(opening, range(GROUPS))
    one, two = (
        prover.conclude(opening, g) for g in (groups, prover.deepen(opening, range(GROUPS), 2))
    )
    assert one.record() == two.record() and opening.cover.share < one.share < 1
    with pytest.raises(KernelMpcError, match="do not fit"):
        prover.conclude(opening, groups[1:])


def test_a_tied_start_is_proved_on_its_curve_and_not_on_its_box(tmp_path):
    changes = {"plant__next__y": "0.5*y", "constraints": [{"expr": "x^2 + y^2 <= 1.01"}]}
    changes["states__x__initial"] = [-0.9, 0.9]

    def prove(initial):
        return linear(tmp_path, (-0.75, 0), states__y__initial=initial, **changes).prove(BUDGET)

    proof = prove("sqrt(1 - x^2)")
    assert (proof.status, list(proof.axes)) == ("proved", ["x"])
    assert prove([0.43, 1]).status == prove("sqrt(1.02 - x^2)").status == "refuted"


def test_the_proved_starts_are_the_sampled_ones(tmp_path):
    changes = {"plant__next__x": "0.5*x + delay(u, 2)", "inputs__u__initial": [-0.1, 0.2]}
    changes["parameters__p__range"] = [0.1, 0.7]
    loop = linear(tmp_path, (0, 0, 0, 0), **changes).loop
    unit = np.r_[np.random.default_rng(0).random((20, 4)), np.zeros((1, 4)), np.ones((1, 4))]
    assert list(loop.axes) == ["x", "p", "u_prev"]
    proved, sampled = (
        evaluate(loop.start, unit[:, :3])[:, loop.places[0]],
        loop.problem.starts(unit),
    )
    np.testing.assert_allclose(proved, sampled, atol=1e-14)
    assert proved[-1].tolist() == [3, 0.7, 0.2, 0.2]


@pytest.mark.parametrize("follows", [True, False])
def test_the_final_error_is_measured_from_the_files_target(tmp_path, follows):
    """The target is |p − 0.3|, and a law that does not follow it rests at 0."""
    changes = {"plant__next__x": "x + u", "parameters__p__range": [0, 1]}
    prover = linear(tmp_path, (-0.5, 0), **changes)
    model, zero = prover.problem.model, ca.SX(0)
    target = ca.fabs(model.p - 0.3)
    vars(prover.problem)["outputs"] = [Output("x", model.x, target, 1, 0)]
    if follows:
        prover.law = replace(prover.law, target=record([model.p], ca.vertcat(target, zero, zero)))
    proof = prover.prove(BUDGET)
    low, high = proof.final_error["x"]
    assert proof.status == "proved"
    assert max(-low, high) < 0.03 if follows else -0.75 < low <= -0.7


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    ("name", "target"),
    [("skip_band", lambda p: np.where(abs(p - 0.525) < 0.02, 0.45, p)), ("curved_target", np.sqrt)],
)
def test_the_final_error_holds_runs_to_a_target_that_is_no_polynomial(name, target, exact):
    """Without its exact target, a law rests on the polynomial, and the bound must show that."""
    found = check(PROBLEMS / f"false_claims/{name}.yaml")
    terminal, law = (
        found.problem.terminal,
        random_law(found.problem, "matern", 0, np.random.default_rng(0)),
    )
    law = replace(law, gain=terminal.K, target=terminal.deviation if exact else None)
    proof = Prover(found.problem, found.spec, law).prove(4 * BUDGET)
    p = np.linspace(0.02, 1, 1500)
    x = np.zeros_like(p)
    for _ in range(60):
        x = 0.9 * x + law(np.c_[x, p])[:, 0]
    error, (low, high) = x - target(p), proof.final_error["x"]
    assert proof.status == "proved" and low <= error.min() and error.max() <= high
    assert (np.abs(error).max() < 1e-9) == exact


def test_no_target_is_spoken_of_where_there_is_none(tmp_path):
    prover = linear(tmp_path)
    vars(prover.problem)["outputs"] = [Output("x", prover.problem.model.x, None, 1, 0, "absent")]
    words = proof_in_words(prover.prove(BUDGET).record())
    assert words.startswith("Proved") and "target" not in words


def test_a_conserved_quantity_gives_no_proof_of_settling(tmp_path):
    changes = {"plant__next": {"x": "x + u", "y": "y - u"}, "states__y__initial": [-1, 1]}
    proof = linear(tmp_path, (-0.5, 0), **changes).prove(BUDGET)
    assert (proof.status, proof.final_error) == ("not_applicable", None)


def test_a_controller_for_another_target_is_refuted(tmp_path):
    path = PROBLEMS / "false_claims/other_target.yaml"
    law = linear(tmp_path, inputs__u__bounds=[-0.2, 0.2]).law
    save(tmp_path / "c.json", Controller("c", ("x",), ("u",), law))
    proof = stored_prover(path, tmp_path / "c.json").prove(BUDGET)
    assert proof.status == "refuted" and "x is 1.5 off target" in proof.reason
    assert proof.final_error["x"] == pytest.approx([-1.5, -1.5], abs=1e-3)


def test_a_required_proof_that_cannot_be_had_is_refused(tmp_path):
    changes = {"sensors__y": {"expr": "x", "noise": 0.1}}
    prover = linear(tmp_path, **changes)
    refuse_unprovable(prover.problem.model, prover.spec)
    prover = linear(tmp_path, verify__proof="required", **changes)
    with pytest.raises(KernelMpcError, match=r"a proof is required, but .* estimator"):
        refuse_unprovable(prover.problem.model, prover.spec)


def test_a_quick_proof_ends_with_its_opening_once_a_start_fails(tmp_path):
    prover = linear(tmp_path, states__x__initial=[-5, 5])
    assert prover.open(QUICK).budget == 0 < prover.open(THOROUGH).budget


def test_words_never_round_up_to_a_proof():
    proof = Proof("undecided", "why", 1 - 2**-53, final_error={"x": [-0.1201, 0.01]})
    words = proof_in_words(proof.record())
    assert "99.9 %" in words and "x 0.13" in words and "proved" not in words.lower()


def test_the_command_proves_a_controller_of_format_1(tmp_path):
    problem, controller = FIXTURE / "problem.yaml", FIXTURE / "controller.json"
    assert "Proved: every run" in kernelmpc(tmp_path, "prove", problem, controller)

    text = problem.read_text(encoding="utf-8").replace("speed <= 2", "speed <= 1")
    (tmp_path / "slow.yaml").write_text(text, encoding="utf-8")
    said = kernelmpc(tmp_path, "prove", "slow.yaml", controller, "--effort", 1e-3, status=1)
    assert "Refuted: speed <= 1 is broken" in said
    said = kernelmpc(tmp_path, "prove", write(tmp_path, SCALAR), controller, status=1)
    assert "its arguments are (θ, speed, goal, torque_prev)" in said
