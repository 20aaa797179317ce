"""No loop that the proof does not model is ever proved."""

import casadi as ca
import pytest
from test_prover import BUDGET, linear

from kernelmpc.certify import proof_loop
from kernelmpc.certify.prover import QUICK
from kernelmpc.model.blocks import Block


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"inputs__u": {"levels": [-1, 0, 1]}}, "levels"),
        ({"inputs__u__delay": [0, 1.5]}, "delay"),
    ],
)
def test_a_key_that_the_proof_lacks(tmp_path, changes, cause):
    proof = linear(tmp_path, **changes).prove(BUDGET)
    assert (proof.status, proof.share) == ("not_applicable", 0)
    assert cause in proof.reason


def test_any_other_actuator(tmp_path, monkeypatch):
    assert linear(tmp_path).prove(BUDGET).status == "proved"
    commanded, held = ca.SX.sym("commanded"), ca.SX.sym("held")
    for block in (
        Block({"commanded": commanded}, {"applied": held}, held, commanded, ca.SX(0)),
        Block({"commanded": commanded}, {"applied": ca.floor(commanded)}),
    ):
        monkeypatch.setattr(proof_loop, "actuator", lambda _, block=block: block)
        assert linear(tmp_path).prove(BUDGET).status == "not_applicable"


def test_an_uncertain_gain_counts(tmp_path):
    assert linear(tmp_path, inputs__u__gain=[0.9, 1.1]).prove(BUDGET).status == "proved"
    assert linear(tmp_path, inputs__u__gain=[0.01, 1.99]).prove(BUDGET).status != "proved"


def test_a_quick_proof_is_not_begun_where_some_starts_are_lost(tmp_path):
    region = {"verify__starts": "feasible", "states__x__initial": [-5, 5]}
    prover = linear(tmp_path, feasible=lambda z: abs(z[:, 0]) < 3.9, **region)
    quick = prover.prove(QUICK)
    assert (quick.status, quick.share) == ("undecided", 0)
    assert 0.75 < prover.prove(BUDGET).share < 0.8
    hopeful = linear(tmp_path, feasible=lambda z: abs(z[:, 0]) < 4.8, **region)
    assert hopeful.prove(QUICK).status == "refuted"
