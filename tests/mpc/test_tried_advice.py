"""An edit is printed only if the edited file gets past the fault."""

import re

import pytest
import yaml
from helpers import TINY, changed, checked
from test_advice import ELLIPSOID, GOAL

from kernelmpc import KernelMpcError
from kernelmpc.certify.margins import tried_margins
from kernelmpc.certify.trying import with_tried_advice
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.survey import survey


def surveyed(folder, data):
    result = checked(folder, data)
    feasible = result.spec.verify.starts == "feasible"
    reference = Reference(Mpc(result.problem), result.spec.verify.steps, feasible_only=feasible)
    with_tried_advice(reference, lambda tried: survey(tried, 0, 64))


# The integrator can only wind up while the input can go below its target.
WINDS_UP = GOAL | {
    "plant__next": {"x": "0.9*x + u", "total": "total + p - x"},
    "states__total": {"initial": [-20, 0]},
    "parameters": {"p": {"range": [0, 1]}},
    "inputs__u__bounds": [0, 0.2],
    "states__x__initial": [0, 1],
}


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (ELLIPSOID | {"mpc__horizon": 1, "states__x__initial": [1.9, 2]}, "mpc.terminal: none"),
        ({"states__x__bounds": [-2, 2], "states__x__margin": 0.5}, "verify.starts: feasible"),
        (WINDS_UP, r"Only p below 0.\d+ is at fault"),
    ],
    ids=["terminal set", "limit", "part of a range"],
)
def test_the_edit_that_a_refusal_prints_gets_the_file_past_it(tmp_path, fault, said):
    faulty = changed(TINY, **fault)
    with pytest.raises(KernelMpcError, match=said) as refused:
        surveyed(tmp_path, faulty)
    key, value = re.search(r"past this: set (\S+): (.*?)\.( |$)", str(refused.value)).groups()[:2]
    surveyed(tmp_path, changed(faulty, **{key.replace(".", "__"): yaml.safe_load(value)}))


def test_an_edit_that_does_not_help_is_not_offered(tmp_path):
    with pytest.raises(
        KernelMpcError, match=r"mpc.horizon.* was tried, and did not help"
    ) as refused:
        surveyed(tmp_path, changed(TINY, plant__next__x="1.3*x + u"))
    assert "set " not in str(refused.value)


def test_a_margin_has_one_value_and_is_offered_only_if_the_file_can_keep_it(tmp_path):
    def offered(*excesses, **changes):
        result = checked(tmp_path, TINY, **changes)
        return str(tried_margins(result.problem, result.spec, excesses))

    bounds = {"states__x__bounds": [-3, 3], "states__x__margin": 0.05}
    assert offered(("x <= 3", 1e-4), ("x >= -3", 0.01), **bounds) == "set states.x.margin: 0.1"
    assert offered(("u <= 0.2", 0.01), states__x__target=2) == "None"
