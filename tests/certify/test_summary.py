"""Sentences that only unusual runs print. test_sentences.py has the usual ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, TINY, checked, random_law, record

from kernelmpc.certify import advice, notices
from kernelmpc.certify.certificate_file import Certificate
from kernelmpc.certify.claim import claim_in_words
from kernelmpc.certify.rest import find_rest
from kernelmpc.core.controller import Controller
from kernelmpc.run.description import problem_in_words
from kernelmpc.run.report import summary_html
from kernelmpc.run.result import Result
from kernelmpc.run.summary import print_summary, summary_lines
from kernelmpc.simulation.records import Claim, Violation

FIXTURES = ROOT / "tests/fixtures"
OLD = record(FIXTURES / "format_2/certificate.json")
BROKEN = {"excess": 0.0123456, "unit": "<m>", "span": None, "start": [0], "advice": "Do this."}
GREEN = "\x1b[32m"


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny")
    return checked(folder, TINY, states__x__bounds=[-3, 3], states__x__margin=0.1)


def text_of(certificate):
    return " ".join(" ".join(summary_lines(certificate)).split())


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/certificate.json")), ids=str)
def test_an_old_certificate_keeps_its_keys_and_has_a_summary(path):
    stored = record(path)
    kept = Certificate.model_validate(stored).model_dump(mode="json", exclude_unset=True)
    assert kept == stored
    old = stored["format_version"] < 3
    assert ("0 of those runs broke a limit or diverged" in text_of(stored)) == old
    assert ("The claim ends after 10 steps" in text_of(stored)) == (stored["format_version"] == 1)


@pytest.mark.parametrize(
    ("change", "first"),
    [
        ({}, "Certified"),
        ({"unsafe_failures": 1}, "Some runs are known to break a limit or to diverge"),
        ({"broken_limits": {"x <= 1": BROKEN}}, "The limit x <= 1 is known to break"),
    ],
)
def test_what_breaks_comes_first_and_is_not_green(capsys, monkeypatch, change, first):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "NO_COLOR": ""}.items():
        monkeypatch.setenv(name, value)
    print_summary(OLD | change)
    headline, page = capsys.readouterr().err.splitlines()[0], summary_html(OLD | change, {}, Path())
    assert first in headline
    assert (GREEN in headline) == ("solid #17794a" in page) == (not change)
    assert "<m>" not in page


@pytest.mark.parametrize(
    ("excess", "size"), [(0.0123456, "by 0.0124 <m>"), (None, "without bound")]
)
def test_an_excess_is_rounded_up(excess, size):
    broken = {"broken_limits": {"x <= 1": BROKEN | {"excess": excess}}}
    assert summary_lines(OLD | broken)[0].endswith(f"in the worst run seen, {size}.")


def test_failed_samples_are_counted_with_the_worst_cost():
    runs = [
        {"requirement": "cost_gap", "excess": 0.4},
        {"requirement": "cost_gap", "excess": 12.01},
        {"requirement": "constraint", "excess": 99},
    ]
    text = text_of(OLD | {"failures": 3, "claims": [OLD["claims"][0] | {"failed_runs": runs}]})
    assert (
        "3 of 33 fresh runs failed. That is few enough for the claim. 2 of them cost too much, by "
        "up to 13 over the allowance. Cost and settling are those of the rest."
    ) in text


def test_a_confidence_is_not_rounded_to_one():
    assert "confidence 0.9999999999999." in text_of(OLD | {"confidence": 0.9999999999999})


def test_a_refusal_names_its_cause_and_claims_nothing():
    failure = {"requirement": "cost_gap", "text": "it is dear", "reason": "R", "advice": "Do this."}
    assert text_of(
        OLD | {"certified": False, "failure": failure, "jump": {"text": "It jumps."}}
    ) == (
        "Not certified: R. cost gap FAILED With the best controller (1 point), it is dear. "
        "It jumps. Do this."
    )


def test_a_claim_states_what_is_unusual(tiny):
    old = record(FIXTURES / "format_1/certificate.json") | {"compiled_code_ran": False}
    assert "Warning: there was no C compiler, so the compiled code was not what ran" in text_of(old)
    errors = {time: {"median": 0, "max": 0} for time in ("at_steps", "at_end")}
    output = {"reference": "steady_state", "scale": 1, "runs": 1, "law": errors, "mpc": errors}
    radius = {"x": 0.1, "v": 0.2}
    settling = {"steps": 9, "hold": 3, "radius": radius, "band": radius | {"v": 0.05}}
    unusual = old | {
        "starts": "feasible",
        "dead_times": {"x": 3},
        "initial_rules": {"a": "at rest", "b": "at rest"},
        "tracking": dict.fromkeys("xvy", output),
    }
    problem = replace(tiny.problem, terminal=replace(tiny.problem.terminal, nearest=True))
    claims = [
        claim_in_words(problem, Certificate.model_validate(unusual | change), "")
        for change in ({"settling": settling | {"centre": {"v": 2}}}, {})
    ]
    for words in (
        "the feasible part of the initial set (all that was sampled)",
        "An output's steps are counted from the end of its dead time: x 3 steps.",
        "The initial set is the plant at rest.",
        "There are no constraints.",
        "from step 7 to step 9, it keeps x within 0.1 of its steady state, v within 0.2 of 2 "
        "(where the MPC rests) and within 0.05 of some one value.",
        "The MPC does not settle y, so no run is asked to.",
        "Where a set-point cannot be reached, the target is the nearest steady state that can.",
        "The runs were those of the Python controller, in float64, and not of the C code.",
    ):
        assert words in claims[0]
    assert "No run is asked to settle, so the claim ends after 10 steps." in claims[1]


@pytest.mark.parametrize(
    ("requirement", "blamed", "excess", "words"),
    [
        (
            "constraint",
            "x <= 3",
            0.02,
            "Set states.x.margin: 0.14, so that the MPC stays further from that limit.",
        ),
        (
            "constraint",
            "x <= 3",
            50,
            "Shrink the initial set near that start, or give the states bounds where the model "
            "ends.",
        ),
        (
            "settling",
            "x",
            None,
            "Raise states.x.weight or verify.steps, so that the cost sees that error.",
        ),
        ("cost_gap", None, 1, "Widen verify.cost_gap, or shrink the initial set near that start."),
        ("design", None, None, "Raise design.patience or design.max_points, or relax verify."),
        (
            "reference",
            None,
            None,
            "Check that the model is smooth there and that the MPC stabilises it; a longer "
            "mpc.horizon or more plant.substeps may help.",
        ),
        (
            "audit",
            None,
            None,
            "The problem may have several minima there. Shrink the initial set, or make the "
            "model and the cost smooth.",
        ),
    ],
)
def test_advice_names_the_key(tiny, requirement, blamed, excess, words):
    assert advice.for_failure(tiny.problem, requirement, blamed, excess) == words


def test_advice_fits_the_file_and_the_size_of_the_miss(tmp_path, tiny):
    problem = checked(tmp_path, TINY, mpc__stage_cost="x^2 + u^2").problem
    assert "the weight of x in mpc.stage_cost" in advice.for_failure(problem, "tracking", "x", None)
    lost = advice.for_limit(tiny.problem, tiny.problem.model.limits[1], 50, [2])
    assert lost.endswith("x = 2, too far for a margin: shrink the initial set there.")
    assert advice.for_proof(problem, "undecided", None, None) == (
        "Set verify.proof: try for the statistical claim alone, or shrink the initial set."
    )


def test_the_mpcs_own_violations_are_a_warning(tiny):
    worst = {"x <= 3": Violation(excess=0.01, start=[2], runs=4)}
    claim = Claim.model_construct(samples=1500, mpc_violations=worst)
    assert notices.mpc_notices(tiny.problem, claim) == [
        "Warning: the MPC itself breaks x <= 3 in 4 of its 1,500 runs, by up to 0.01. "
        "Set states.x.margin: 0.12."
    ]
    worst["x <= 3"] = Violation(excess=50, start=[2], runs=4)
    assert notices.mpc_notices(tiny.problem, claim)[0].endswith("Lengthen mpc.horizon.")


def linear_notices(problem, gain, offset=0):
    """Of the law u = offset + gain x, on x⁺ = 0.9 x + u."""
    law = random_law(problem, "matern", 0, np.random.default_rng(0), pinned=False)
    law = replace(law, gain=np.full((1, 1, 1), gain), offset=np.full((1, 1), offset))
    law = replace(law, limits=np.array([[-np.inf, np.inf]]))
    return " ".join(notices.rest_notices(problem, law, find_rest(problem, law)))


def test_an_equilibrium_is_stated_only_if_it_is_alone(tiny):
    assert "equilibrium at x = 0.1 (offset 0.1" in linear_notices(tiny.problem, -0.4, 0.05)
    assert linear_notices(tiny.problem, 0.1) == ""
    assert linear_notices(tiny.problem, 0.1, 0.05) == (
        "Warning: no equilibrium of the closed loop was found near the target."
    )
    assert linear_notices(tiny.problem, 0.6).endswith(
        "Warning: linearised at its equilibrium, the closed loop is not stable (spectral radius "
        "1.5). It may cycle there, or leave after a long time."
    )


def test_a_run_says_what_it_did_otherwise_than_asked(tiny):
    terminal = replace(tiny.problem.terminal, K=None, no_lqr="of a reason")
    problem = replace(tiny.problem, terminal=terminal)
    law = random_law(problem, "matern", 1, np.random.default_rng(0), safety_filter=terminal.target)
    solver = {"solves": 1000, "fallback": 5}
    assert notices.run_notices(problem, tiny.spec.design, law, solver, is_prior=False) == [
        "There is no LQR, since of a reason. "
        "The prior is a linear least-squares fit to the MPC's inputs.",
        "The controller has a safety filter, which predicts one step to keep the limits on "
        f"states. That takes {len(terminal.target.steps)} operations in each call. "
        "With design.guard: false, the design does without.",
        "Warning: 0.5 % of the MPC's solves were left to IPOPT.",
    ]


def test_the_description_labels_k_and_p(tmp_path):
    result = checked(tmp_path)
    rows = [line.split() for line in problem_in_words(result.problem, result.spec, {}).splitlines()]
    terminal = result.problem.terminal
    assert [rows[-6], rows[-3]] == [["x", "v"]] * 2
    for row, name, values in zip(
        (rows[-5], *rows[-2:]), "uxv", [*terminal.K[0], *terminal.P[0]], strict=True
    ):
        assert row[0] == name
        assert list(map(float, row[1:])) == pytest.approx(values, rel=1e-5)


def test_a_result_simulates_a_transfer_function_in_terms_of_its_output(tmp_path):
    data = TINY | {
        "plant": {"dt": 1, "transfer": {"y": "2*exp(-3*s)/(5*s + 1)*u + exp(-5*s)/(s + 1)*feed"}},
        "outputs": {"y": {"target": 1}},
        "parameters": {"feed": {"range": [0, 1]}},
        "inputs": {"u": {"bounds": [-1, 1], "initial": 0}},
    }
    result = checked(tmp_path, data, states=None)
    model, law = (
        result.problem.model,
        random_law(result.problem, "matern", 0, np.random.default_rng(0)),
    )
    law = replace(law, limits=np.array([[0.5, 0.5]]))
    controller = Controller("c", tuple(model.arguments), ("u",), law)
    table = Result({}, controller, tmp_path, result, {}).simulate({"feed": 0.25}, steps=12)
    step = 1 - np.exp(-np.maximum(table.index - 3, 0) / 5)
    assert table["y"].to_numpy() == pytest.approx(0.25 + step)
    assert not set(table) & set(model.states)


@pytest.mark.parametrize("is_prior", [True, False])
def test_a_refitted_gain_is_not_called_the_lqr(tiny, is_prior):
    law = random_law(tiny.problem, "matern", 0, np.random.default_rng(0))
    solver = {"solves": 1, "fallback": 0}
    (notice,) = notices.run_notices(tiny.problem, tiny.spec.design, law, solver, is_prior=is_prior)
    assert ("with a refitted gain" in notice) != is_prior
