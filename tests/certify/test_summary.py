"""The verdict on unusual certificates. test_sentences.py checks whole runs by a simulation."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, TINY, checked, random_law, record

from kernelmpc import KernelMpcError
from kernelmpc.certify import notices
from kernelmpc.certify.certificate_file import Certificate
from kernelmpc.certify.rest import find_rest
from kernelmpc.core.controller import Controller
from kernelmpc.run.description import problem_in_words
from kernelmpc.run.report import summary_html
from kernelmpc.run.result import Result
from kernelmpc.run.summary import print_summary, summary_lines

FIXTURES = ROOT / "tests/fixtures"
CLEAN = record(FIXTURES / "format_3/certificate.json") | {"broken_limits": {}, "mpc_cost": 50}
BROKEN = {"excess": 0.0123456, "unit": "<m>", "span": None, "start": [0], "advice": "Do this."}
CHIP = {"name": "atmega328p", "clock": 16e6, "cycles": 50_000, "share": 1.6, "flash": 1, "ram": 1}
FLAWS = {
    "x <= 1 (by 0.0124 <m> or more)": {"broken_limits": {"x <= 1": BROKEN}},
    "between the samples": {"between": {"runs": 9, "instants": 3, "broken": {"y <= 2": BROKEN}}},
    # 30 %, and 5 of the mean cost of 50.
    "40 % more": {
        "allowance": {"absolute": 5, "relative": 0.3},
        "cost_aim": {"absolute": 5, "relative": 0.02},
    },
    "unstable": {"spectral_radius": 1.2, "equilibrium": {"state": [0], "offset": [0]}},
    "then drift off": {"leaving": {"x": 0.05}},
    "not fit": {"processor": CHIP},
    "never run": {"compiled_code_ran": False},
}
GREEN = "32m"


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return checked(tmp_path_factory.mktemp("tiny"), TINY)


def rows_of(certificate):
    return {line[:11].strip(): line[11:] for line in summary_lines(certificate)[1:]}


def percentages(text):
    return [float(number) / 100 for number in re.findall(r"([\d.e-]+) %", text)]


def tally(unsafe, cost):
    return {"unsafe": unsafe, "unsettled": 0, "cost": cost}


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*/certificate.json")), ids=str)
def test_an_old_certificate_keeps_its_keys_and_has_a_verdict(path):
    stored = record(path)
    kept = Certificate.model_validate(stored).model_dump(mode="json", exclude_unset=True)
    assert kept == stored
    risk = (stored.get("safety") or stored)["risk"]
    assert risk <= percentages(rows_of(stored)["Limits"])[0] <= 1.1 * risk


@pytest.mark.parametrize("flaw", [None, *FLAWS])
def test_a_flaw_is_in_the_first_line_which_is_then_not_green(capsys, monkeypatch, flaw):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "NO_COLOR": ""}.items():
        monkeypatch.setenv(name, value)
    certificate = CLEAN | FLAWS.get(flaw, {})
    print_summary(certificate)
    headline, page = capsys.readouterr().err.splitlines()[0], summary_html(certificate, {}, Path())
    assert [words for words in FLAWS if words in summary_lines(certificate)[0]] == [flaw] * bool(
        flaw
    )
    assert (GREEN in headline) == ("solid #17794a" in page) == (not flaw)
    assert "<m>" not in page


def test_a_wide_gap_that_the_file_asks_for_is_no_flaw():
    assert "but" not in summary_lines(CLEAN | FLAWS["40 % more"] | {"cost_aim": None})[0]


def test_a_limit_that_only_a_search_broke_is_not_called_kept():
    limits = rows_of(CLEAN | {"broken_limits": {"x <= 1": BROKEN}})["Limits"]
    assert "Kept" not in limits and "another run did" in limits


def test_the_fullest_verdict_has_ten_lines_and_no_sentence_twice():
    contest = {"runs": 256, "law": tally(0, 30), "mpc": tally(12, 100)}
    full = CLEAN | {key: value for flaw in FLAWS.values() for key, value in flaw.items()}
    full |= {"beside_mpc": {"drawn": contest, "nominal": contest}, "switches": {"u": 0.02}}
    lines = summary_lines(full, Path("results/a"))
    sentences = [part for line in lines for part in line[11:].split(". ")]
    assert len(lines) == 10
    assert len(set(sentences)) == len(sentences)


@pytest.mark.parametrize("seed", range(20))
def test_no_number_is_rounded_in_favour_of_the_controller(seed):
    risk, later, gap, share = np.random.default_rng(seed).uniform(0.001, 0.09, 4)
    safety, gap = CLEAN["safety"] | {"risk": risk, "steps": 30}, gap * (-1) ** seed
    rows = rows_of(
        CLEAN
        | {"safety": safety, "long_safety": safety | {"risk": later, "steps": 700}, "dt": 0.1}
        | {"cost_gap": {"mean": 50 * gap, "max": 1}, "starts": "feasible", "feasible_share": share}
    )
    assert re.findall(r"in a run of (\d+) s", rows["Limits"]) == ["3", "70"]
    for printed, true in zip(percentages(rows["Limits"]), (risk, later), strict=True):
        assert true <= printed <= 1.1 * true
    mean = percentages(rows["Cost"])[0] * (-1 if " less" in rows["Cost"] else 1)
    assert gap <= mean <= gap + 0.1 * abs(gap)
    assert 0.9 * share <= percentages(rows["Covers"])[0] <= share


def test_a_confidence_is_not_rounded_to_one():
    assert "99.99999999999 %" in rows_of(CLEAN | {"confidence": 0.9999999999999})["Covers"]


@pytest.mark.parametrize(("unit", "words"), [("s", "72.0 times an hour"), ("min", "1.2 times an")])
def test_switches_are_counted_by_the_hour(unit, words):
    assert words in rows_of(CLEAN | {"switches": {"u": 0.02}, "units": {"": unit}})["Relays"]


@pytest.mark.parametrize("cause", [None, "The MPC fails in the same runs."])
def test_a_refusal_leads_with_its_cause_and_claims_nothing(cause):
    failure = {"requirement": "cost_gap", "text": "it is dear", "reason": "R", "advice": "Do this."}
    lines = summary_lines(CLEAN | {"certified": False, "failure": failure | {"cause": cause}})
    assert ("MPC fails" if cause else "it is dear") in lines[0]
    text = " ".join(lines)
    assert text.count("it is dear") == text.count("Do this") == 1
    assert "%" not in text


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


def test_a_result_simulates_the_plant_that_is_named(tmp_path):
    rough = {"plant__next": {"x": "a*x + u"}, "uncertain": {"a": {"range": [0.5, 0.9]}}}
    built = checked(tmp_path, TINY, inputs__u__gain=[0.5, 1.5], **rough)
    law = random_law(built.problem, "matern", 1, np.random.default_rng(0))
    result = Result({}, Controller("c", ("x",), ("u",), law), tmp_path, built, {})
    for values, (a, gain) in (({}, (0.7, 1)), ({"a": 0.6, "u_gain": 1.4}, (0.6, 1.4))):
        x, u = result.simulate([1.5], steps=5, uncertain=values).to_numpy().T
        assert x[1:] == pytest.approx(a * x[:-1] + gain * u[:-1])
    for values, cause in (({"b": 1}, "'b' is not drawn"), ({"a": 2}, r"in \[0.5, 0.9\]")):
        with pytest.raises(KernelMpcError, match=cause):
            result.simulate([1.5], uncertain=values)


@pytest.mark.parametrize("is_prior", [True, False])
def test_a_refitted_gain_is_not_called_the_lqr(tiny, is_prior):
    law = random_law(tiny.problem, "matern", 0, np.random.default_rng(0))
    solver = {"solves": 1, "fallback": 0}
    (notice,) = notices.run_notices(tiny.problem, tiny.spec.design, law, solver, is_prior=is_prior)
    assert ("with a refitted gain" in notice) != is_prior
