"""No loop that the proof does not model is ever proved."""

import casadi as ca
import pytest
from test_prover import BUDGET, linear

from kernelmpc.certify import proof_loop
from kernelmpc.model.blocks import Block


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"inputs__u": {"levels": [-1, 0, 1]}}, "levels"),
        ({"inputs__u__gain": [0.5, 1.5]}, "gain or delay"),
        ({"inputs__u__delay": [0, 1.5]}, "gain or delay"),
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
