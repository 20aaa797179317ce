"""Problems whose certificate could mislead."""

import re
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from helpers import PROBLEMS, checked, data_for, design, kernelmpc, record

from kernelmpc import KernelMpcError, load
from kernelmpc.base import rounding
from kernelmpc.checks.problem import check
from kernelmpc.design.prior import prior_law
from kernelmpc.reach.survey import check_mpc

QUICK = ("--config", "verify={risk: 0.2, proof: 'off'}")


def data_of(name):
    return data_for(check(PROBLEMS / f"{name}.yaml"), 48, settle=True)


def test_an_mpc_that_diverges_is_not_imitated():
    result = check(PROBLEMS / "runaway.yaml")
    with pytest.raises(KernelMpcError, match=r"MPC itself diverges.*from the start x = [23]"):
        check_mpc(result.problem, result.spec)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        # It sees the wall too late to brake.
        (
            {"states__x": {"initial": -10, "bounds": [-20, 0.3], "weight": 1e3}},
            r"MPC itself breaks x <= 0.3 at step \d+, from the start x = -10",
        ),
        # With one step in view, it does not see that u moves x.
        (
            {"mpc__horizon": 1, "states__x": {"initial": -10}, "states__v": {"initial": 0}},
            "MPC itself does not settle.* x is up to 10 from its target",
        ),
    ],
)
def test_an_mpc_that_breaks_a_constraint_or_stops_short_is_not_imitated(tmp_path, changes, message):
    cart = {"plant__ode": {"x": "v", "v": "u"}, "inputs__u__bounds": [-1, 1]}
    result = checked(tmp_path, **cart | {"mpc": {"horizon": 4, "terminal": "none"}} | changes)
    with pytest.raises(KernelMpcError, match=message):
        check_mpc(result.problem, result.spec)


@pytest.mark.parametrize(
    ("name", "requirement", "words"),
    [
        ("nopin", "settling", "has not settled"),
        ("unsafe", "constraint", "x <= 0.3 is broken"),
        ("wall", "constraint", r"x <= 0.3 is broken at step [45]\d"),
    ],
)
def test_the_prior_alone_fails_every_run(name, requirement, words):
    data = data_of(name)[0]
    screening = data.screen(prior_law(data))
    assert screening.failures == screening.cases
    assert screening.failure.requirement == requirement
    assert re.search(words, screening.failure.text)


def test_a_law_that_passes_never_hits_the_wall():
    data, reference = data_of("wall")
    law = design(data, reference, 3).law
    assert data.screen(law).passed
    x = np.random.default_rng(0).uniform([-10, -0.1], [-9, 0.1], (200, 2))
    for _ in range(2000):
        u = law(x)[:, 0]
        x = x + np.c_[0.1 * x[:, 1] + 0.005 * u, 0.1 * u]
        assert x[:, 0].max() <= 0.3
    assert np.abs(x).max() < 1e-6


def test_states_in_the_boxes_must_keep_a_limit_that_inputs_share():
    data = data_of("shared_input")[0]
    law, cases = prior_law(data), data.candidates[data.candidates.start[:, 0] < -1]
    assert not data.judge(data.run(law, cases), cases).unsafe.any()
    assert data.judge(data.run(replace(law, projection=None), cases), cases).unsafe.all()


def test_an_unpinned_law_states_its_own_equilibrium(tmp_path):
    said = kernelmpc(tmp_path, "run", PROBLEMS / "unpinned.yaml", *QUICK)
    controller, x = load(tmp_path / "results/unpinned/controller.json"), np.array([0.95])
    for _ in range(20_000):
        x = x + (np.exp(0.005) - 1) / 0.05 * (0.05 * x + controller(x))
    stated = re.search(r"Certified.*x = \S+ \(offset (\S+)\).*spectral radius", said, re.S)
    assert float(stated[1]) == pytest.approx(x[0], rel=2e-3)
    assert controller.certified is True


def test_warnings_and_what_is_covered_reach_every_result(tmp_path):
    said, results = (
        kernelmpc(tmp_path, "run", PROBLEMS / "euler.yaml", *QUICK),
        tmp_path / "results/euler",
    )
    texts = [(results / name).read_text("utf-8") for name in ("certificate.json", "report.html")]
    texts.append(re.sub(r"\n \* +", " ", (results / "export/euler.h").read_text("utf-8")))
    for text in [*texts, said.partition("Certified")[2]]:
        assert "is far from an accurate one" in text
        assert "confidence 0.9999999999999" in text
    for text in texts:
        for words in ("dt = 1.0", "x in [-0.1, 0.1]", "constraints are x ", "has settled if"):
            assert words in text
    certificate = record(results / "certificate.json")
    assert (certificate["dt"], certificate["initial_set"]) == (1, {"x": [-0.1, 0.1]})
    assert "x <= 1" in certificate["constraints"]
    assert certificate["settling"]["error"]["x"] <= certificate["settling"]["radius"]["x"]


def test_rounding_goes_the_way_that_it_is_told():
    rng = np.random.default_rng(0)
    for value in (rng.normal(size=300) * 10.0 ** rng.integers(-12, 12, 300)).tolist():
        assert float(rounding.down(value)) <= value <= float(rounding.up(value))
        assert Decimal(rounding.percent_down(value)[:-2]) <= 100 * Decimal(repr(value))
        low, high = map(float, rounding.inward([value, value + abs(value) * 1e-7])[1:-1].split(","))
        assert value <= low <= high <= value + abs(value) * 1e-7
    assert (rounding.percent_up(0.07), rounding.percent_down(0.99999)) == ("7 %", "99.9 %")
