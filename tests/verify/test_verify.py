"""A false certificate is the worst bug, so most of these tests are refusals."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from helpers import checked, data_for, reference_of
from kernelmpc.verify.tally import Tally, exact_sum
from kernelmpc.verify.verdict import PASSED, best_round, decide

from kernelmpc.design.jumps import find_jump
from kernelmpc.design.prior import prior_law
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.reach.cases import BOX
from kernelmpc.reach.sampling import Stream, shard_range
from kernelmpc.solver.mpc import MpcRun
from kernelmpc.verify.attempt import Attempt
from kernelmpc.verify.binomial import claims

# x⁺ = x + u from x in [0, 1], with a cost gap that nothing reaches.
LINE = {
    "name": "line",
    "plant": {"dt": 1, "next": {"x": "x + u"}},
    "states": {"x": {"initial": [0, 1], "bounds": [-1, 1]}},
    "inputs": {"u": {"bounds": [-2, 2]}},
    "mpc": {"horizon": 3},
    "verify": {"steps": 3, "cost_gap": {"absolute": 1e6}},
}
AUDITED = {"passed": True}


def attempt_with(folder, gain, number=1, **changes):
    """An attempt for the law u = gain × x, and a screening that has passed."""
    result = checked(folder, LINE, **changes)
    data = data_for(result, 16)[0]
    law = prior_law(data)
    tested = replace(law, gain=np.full((1, 1, 1), gain), limits=np.array([[-np.inf, np.inf]]))
    return Attempt(result.problem, result.spec, None, tested, number), data.screen(law)


def verdict_of(attempt, screening, tallies=None, audit=AUDITED):
    if tallies is None:
        tallies = []
        for _ in claims(attempt.spec.verify):
            tallies.append(attempt.run(range(attempt.samples), *tallies))
    return decide(attempt.spec, None, attempt.law, screening, audit, attempt, tallies)


@pytest.mark.parametrize("seed", range(5))
def test_a_controller_that_fails_at_three_times_the_risk_is_refused(tmp_path, seed):
    # |u| exceeds 2 for x > 0.97, which is 3 % of the starts.
    verdict = verdict_of(
        *attempt_with(tmp_path, -2 / 0.97, seed=seed, verify__steps=1, states__x__bounds=[-9, 9])
    )
    assert verdict["status"] != PASSED
    assert "u >= -2 is broken at step 0" in verdict["failure"]["text"]
    assert verdict["failure"]["start"][0] > 0.97


def test_attempts_that_keep_failing_alike_end_the_run(tmp_path):
    attempt, screening = attempt_with(tmp_path, 0.01, design__patience=2)
    tallies, verdict, statuses = [attempt.run(range(attempt.samples))], None, []
    for _ in range(3):
        verdict = decide(attempt.spec, verdict, attempt.law, screening, AUDITED, attempt, tallies)
        statuses.append(verdict["status"])
    assert statuses == ["failed", "failed", "gave_up"]
    assert "(2) attempts" in verdict["reason"]


def test_a_safe_controller_passes_with_its_own_figures(tmp_path):
    verdict = verdict_of(*attempt_with(tmp_path, -1))
    (claim,) = verdict["claims"]
    assert (verdict["status"], claim["samples"]) == (PASSED, 2138)
    np.testing.assert_allclose(claim["input_range"], [[-1, 0]], atol=0.01)


@pytest.mark.parametrize(
    ("gain", "changes", "requirement", "words"),
    [
        (0.01, {}, "constraint", "x <= 1 is broken"),
        (-1, {"verify__cost_gap": {"relative": 0.01}}, "cost_gap", "above the allowance"),
        (-1, {"constraints": [{"expr": "u + x/2 >= -0.4"}]}, "constraint", "x/2"),
        (
            -1.9,
            {"plant__next": {"x": "x + u + 1e-9*(sqrt(x + 0.5) - sqrt(0.5))"}},
            "finite",
            "non-finite",
        ),
    ],
)
def test_each_way_to_fail(tmp_path, gain, changes, requirement, words):
    failure = verdict_of(*attempt_with(tmp_path, gain, **changes))["failure"]
    assert failure["requirement"] == requirement
    assert words in failure["text"]


def test_a_bound_that_is_broken_only_at_the_last_state_counts(tmp_path):
    changes = {"states__x__initial": 0.5, "verify__steps": 2}
    assert verdict_of(*attempt_with(tmp_path, 0.5, **changes))["failure"]["step"] == 2


@pytest.mark.parametrize(("scope", "passes"), [("trajectories", True), ("hull", False)])
def test_being_cheaper_than_the_mpc_passes_unless_the_scope_is_hull(tmp_path, scope, passes):
    changes = {"inputs__u__margin": 1.7, "mpc__horizon": 9, "verify__cost_gap": {"absolute": 0.01}}
    verdict = verdict_of(
        *attempt_with(tmp_path, -0.618, verify__scope=scope, verify__steps=9, **changes)
    )
    assert (verdict["status"] == PASSED) == passes


def test_a_failed_reference_solve_fails_the_sample(tmp_path, monkeypatch):
    attempt, screening = attempt_with(tmp_path, -1)
    solve = MpcRun.__call__
    monkeypatch.setattr(
        MpcRun, "__call__", lambda run, z: np.where(z > 0.99, np.nan, solve(run, z))
    )
    assert verdict_of(attempt, screening)["failure"]["requirement"] == "reference"


def test_nothing_passes_on_missing_samples_a_missing_claim_or_a_failed_audit(tmp_path):
    attempt, screening = attempt_with(tmp_path, -1, verify__scope="hull")
    first = attempt.run(range(attempt.samples))
    second = attempt.run(range(attempt.samples), first)
    assert verdict_of(attempt, screening, [first, second])["status"] == PASSED
    for tallies in ([], [first], [first, attempt.run(range(attempt.samples - 1), first)]):
        assert verdict_of(attempt, screening, tallies)["status"] != PASSED
    assert verdict_of(attempt, screening, [first, second], {"passed": False})["status"] != PASSED


def test_it_is_the_compiled_code_that_is_tested(tmp_path):
    attempt = attempt_with(tmp_path, -1 / 3, export={"precision": "float32"})[0]
    assert isinstance(attempt.policy, CompiledLaw)
    assert attempt.policy(np.ones((1, 1)))[0, 0] == float(np.float32(-1 / 3))


def test_each_attempt_and_each_law_gets_fresh_samples(tmp_path):
    attempts = [
        attempt_with(tmp_path, gain, number)[0] for gain, number in ((-1, 1), (-1, 2), (-0.9, 1))
    ]
    streams = [attempt.stream.child("starts") for attempt in attempts] + [Stream(0).child("design")]
    assert len(np.unique([stream.uniform(range(50), 1) for stream in streams])) == 200


def test_a_few_failures_pass_and_are_reported_unless_the_scope_is_hull(tmp_path):
    # |u| exceeds 2 from 0.1 % of the starts.
    changes = {"verify__steps": 1, "states__x__bounds": [-9, 9], "verify__risk": 0.005}
    (claim,) = verdict_of(*attempt_with(tmp_path, -2 / 0.999, **changes))["claims"]
    assert claim["failures"] == claim["unsafe_failures"] == len(claim["failed_runs"]) > 0
    assert all(run["start"][0] > 0.999 for run in claim["failed_runs"])
    assert not verdict_of(*attempt_with(tmp_path, -2 / 0.999, verify__scope="hull", **changes))[
        "claims"
    ]


def test_states_in_the_boxes_answer_for_a_limit_that_inputs_share(tmp_path):
    changes = {
        "constraints": [{"expr": "u >= -0.5"}, {"expr": "u + x <= 0.1"}],
        "design__clip": False,
    }
    attempt = attempt_with(
        tmp_path, -0.8, verify__scope="hull", states__x__initial=[0, 0.5], **changes
    )[0]
    cases = attempt.reference.run(np.array([[0.55], [0.7]]), np.zeros((2, 3, 0)), BOX)[0]
    cases = replace(cases, mpc_cost=np.zeros(2))
    runs = attempt.judge.run(attempt.reference.simulator, attempt.law, cases)
    assert attempt.judge(runs, cases).unsafe.tolist() == [False, True]


@pytest.mark.parametrize("gain", [-1, 0.0001, 0.002])
def test_shards_do_not_change_a_verdict(tmp_path, gain):
    attempt, screening = attempt_with(tmp_path, gain, verify__risk=0.003)

    def split(shards):
        parts = (attempt.run(shard_range(attempt.samples, i, shards)) for i in range(shards))
        tally = Tally.merged(parts, attempt.allowed)
        return repr((verdict_of(attempt, screening, [tally]), tally.kept.samples))

    assert split(1) == split(3) == split(11)


def test_sums_are_exact():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(size=300) * 10.0 ** rng.integers(-300, 300, 300), 0, 5e-324]
    assert exact_sum(values) == sum(map(Fraction, values.tolist()))


def test_a_jump_is_found_where_starts_lie_on_both_sides_of_an_obstacle():
    mpc = reference_of("unicycle").mpc
    one_side = reference_of("unicycle").starts(Stream(0), range(64))
    both_sides = one_side * [1, 1, 0] - [0, 0.5, 0]
    assert find_jump(mpc, one_side, mpc(one_side)) is None
    jump = find_jump(mpc, both_sides, mpc(both_sides))
    assert np.abs(jump["states"][:, 1]).max() < 0.05
    assert jump["inputs"][0, 1] * jump["inputs"][1, 1] < 0


@pytest.mark.parametrize(("severity", "best"), [(2, 0), (5000, 1), (None, 1)])
def test_a_safe_law_is_the_best_only_if_it_comes_near_the_cost(severity, best):
    safe = {"unsafe": 0, "failures": 9, "severity": severity, "loss": 8}
    unsafe = {"unsafe": 3, "failures": 3, "severity": 1.3, "loss": 1}
    rounds = enumerate([safe, unsafe])
    assert best_round([{"round": n, "claims": [], "screening": s} for n, s in rounds]) == best
