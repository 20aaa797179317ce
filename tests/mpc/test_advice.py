"""Each remedy that a refusal offers gets its example past that refusal."""

import pytest
from helpers import TINY, changed, checked
from test_targets import without_compiling  # noqa: F401

from kernelmpc import KernelMpcError

pytestmark = pytest.mark.usefixtures("without_compiling")

ELLIPSOID = {"mpc__terminal": "ellipsoid"}
GOAL = {"parameters": {"p": {"range": [-1, 1]}}, "states__x__target": "p"}
TWO = {"plant__next__y": "0.5*y + x", "states__y": {"initial": 0}}

# The faulty file, the message, and for each piece of advice in it the edit that follows it.
CASES = {
    "no equilibrium": (
        TWO | {"states__x__target": 1},
        r"states.\w.target: no equilibrium was found",
        {
            "Check the targets": {"states__y__target": 2},
            "set states.y.target: free": {"states__y__target": "free"},
        },
    ),
    "beyond a limit": (
        {"states__x__target": 1.9, "inputs__u__margin": 0.02},
        "inputs.u.bounds: .*must keep u <= 0.2 by the margin",
        {
            "Move the target": {"states__x__target": 1},
            "lessen the margin": {"inputs__u__margin": 0.005},
            "widen that limit": {"inputs__u__bounds": [-1, 1]},
        },
    ),
    "on a limit": (
        ELLIPSOID | {"plant__next__x": "0.9*x + u", "inputs__u__bounds": [0, 1]},
        "inputs.u.bounds: .*there is no terminal set",
        {"move the target": {"states__x__target": 1}, "remove mpc": {"mpc__terminal": None}},
    ),
    "not stabilisable": (
        TWO | {"plant__next__y": "1.1*y"},
        "plant.next.y: .*y is not controllable",
        {"mpc.terminal: none": {"mpc__terminal": "none"}},
    ),
    "no LQR": (
        ELLIPSOID | {"mpc__stage_cost": "abs(x)", "states__x__target": 0},
        "mpc: there is no LQR",
        {"remove mpc.terminal": {"mpc__terminal": None}},
    ),
    "V does not fall": (
        ELLIPSOID | {"plant__next__x": "0.9*x + 0.2*abs(x) + u"},
        "mpc.terminal: V does not fall",
        {"raise delta_q": {"mpc__delta_q": [5]}, "remove mpc": {"mpc__terminal": None}},
    ),
    "P is singular": (
        ELLIPSOID
        | {
            "plant__next__y": "0.5*y",
            "states__y": {"initial": 0, "weight": 0},
            "mpc__delta_q": [1, 0],
        },
        "mpc.delta_q: P is singular",
        {
            "raise the weights": {"states__y__weight": 1},
            "or delta_q": {"mpc__delta_q": [1, 1]},
            "remove mpc": {"mpc__terminal": None},
        },
    ),
    "no cheapest steady state": (
        ELLIPSOID | {"mpc__stage_cost": "-x", "plant__next__x": "x + u"},
        "mpc.stage_cost: no steady state was found",
        {"remove mpc.terminal": {"mpc__terminal": None}},
    ),
    "too sharp": (
        GOAL | {"plant__next__x": "0.9*x + 20*u^5", "inputs__u__bounds": [-1, 3]},
        "parameters: the steady state changes too sharply",
        {"Narrow the ranges": {"parameters__p__range": [0.3, 1]}},
    ),
    "unbounded": (
        {
            "plant__next__x": "0.9*x + tanh(u)",
            "mpc__stage_cost": "x^2 + u",
            "inputs__u__bounds": ["-inf", 1],
        },
        "inputs.u.bounds: the stage cost falls without bound",
        {"Give u a lower limit": {"inputs__u__bounds": [-1, 1]}},
    ),
    "not periodic": (
        {"states__x__periodic": True, "plant__next__x": "x + u + 0.01*x"},
        "plant.next.x: it changes when x grows by its period",
        {
            "through sin": {"plant__next__x": "x + u + 0.01*sin(x)"},
            "remove states.x.periodic": {"states__x__periodic": None},
        },
    ),
}


@pytest.mark.parametrize(("fault", "message", "remedies"), CASES.values(), ids=CASES)
def test_the_advice_works(tmp_path, fault, message, remedies):
    faulty = changed(TINY, **fault)
    with pytest.raises(KernelMpcError, match=message) as refused:
        checked(tmp_path, faulty)
    for advice, edit in remedies.items():
        assert advice in str(refused.value)
        checked(tmp_path, faulty, **edit)


def test_a_linear_cost_is_fine_if_a_limit_on_the_states_stops_the_input(tmp_path):
    battery = changed(TINY, mpc__stage_cost="u", inputs__u__bounds=None, states__x__bounds=[0, 3])
    assert checked(tmp_path, battery).problem.terminal.touched == ("x >= 0",)


def test_a_hard_limit_without_a_margin_is_mentioned(tmp_path):
    def notices(**keys):
        state = {"initial": [1, 2], "bounds": [-3, 3]} | keys
        return " ".join(checked(tmp_path, TINY, states__x=state).file.notices)

    assert "limits of states.x have no margin" in notices()
    assert "margin" not in notices(margin=0.1) + notices(soft=1)
