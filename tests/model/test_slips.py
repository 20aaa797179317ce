"""What a user is told of contradictions and likely slips in a problem file."""

import pytest
from helpers import TINY, changed, write

from kernelmpc import KernelMpcError
from kernelmpc.model.channels import channels_of
from kernelmpc.model.reading import read

LAG = {
    "plant": {"dt": 2, "transfer": {"y": "u/(5*s + 1)"}},
    "inputs": {"u": {"bounds": [-5, 5]}},
    "mpc": {"horizon": 10},
    "verify": {"steps": 20},
}
RELAY, ROUGH = {"levels": [0, 1]}, {"T": {"range": [0, 4]}}
GOAL = {"r": {"range": [0, 1]}}


def run(**keys):
    return {"scenarios": {"a": {"steps": 9, **keys}}}


@pytest.mark.parametrize(
    ("file", "changes", "message"),
    [
        (TINY, {"inputs__u": RELAY | {"bounds": [0, 2]}}, "u.bounds: `levels` replace"),
        (TINY, {"inputs__u": RELAY | {"rate": 1}}, "u.rate: .*min_on"),
        (TINY, {"inputs__u": RELAY | {"initial": 0.5}}, "one of the levels 0, 1"),
        (TINY, {"inputs__u": {"levels": [1, 1]}}, "two or more different"),
        (TINY, {"inputs__u__min_off": 3}, "u.min_off: .*give `levels`"),
        (TINY, {"inputs__u__gain": [-0.2, 0.2]}, r"u.gain: .*write \[0.8, 1.2\]"),
        (TINY, {"inputs__u__delay": [-1, 1]}, "u.delay: .*below 0"),
        (TINY, {"uncertain": {"T": {"range": [0, 1], "nominal": 2}}}, "T.nominal: .*outside"),
        (
            TINY,
            {"uncertain": ROUGH, "constraints": [{"expr": "delay(x, T) <= 9"}]},
            "plant or in a",
        ),
        (TINY, {"export": {"processor": "cortex-m4f"}}, "export.clock: .*needs its clock"),
        (TINY, {"export": {"processor": "cortex-m4f", "clock": 64}}, "write 64e6"),
        (TINY, {"sweep": {"mpc.horizn": [1, 2]}}, "Did you mean 'horizon'"),
        (TINY, {"sweep": {"seed": [1, 1]}}, "different values"),
        (TINY, run(values={"x": "time"}), "values.x: 'x' is no parameter"),
        (TINY, run(start={"u": 0}), "start.u: .*initial"),
        (TINY, run(values={"r": "time/8"}) | {"parameters": GOAL}, "at time 9 it is 1.125"),
        (LAG, {"plant__transfer__y": "u/(T*s + 1)", "uncertain": ROUGH}, "range of T"),
        (LAG, {"plant__transfer__y": "e^(-3*s)*u"}, r"as in exp\(-3\*s\)"),
        (LAG, {"plant__transfer__y": "u/(s(s + 1))"}, r"as in s\*\("),
        (LAG, {"plant__transfer__y": "u/(s² + 1)"}, r"as in s\^2"),
        (LAG, {"plant__transfer__y": "u/(s + 1)²"}, r"\)\^2"),
        (LAG, {"plant__transfer__y": "u/[s + 1]"}, "round brackets"),
    ],
)
def test_a_contradiction_is_told_with_its_key(tmp_path, file, changes, message):
    with pytest.raises(KernelMpcError, match=message):
        read(write(tmp_path, changed(file, **changes)))


@pytest.mark.parametrize(
    ("transfer", "changes", "notices"),
    [
        ("6.6e-7*s/(9*s + 1)*u", {}, ["write 6.6*exp(-7*s)"]),
        ("(1e-3*s + 1)/(9*s + 1)*(u - 4) + 20", {}, []),
        ("u/s - 2/(3*s + 1)", {"parameters": GOAL}, ["no variable", "uses parameters.r."]),
        ("u/s", {"plant__constants": {"a": 1, "b": 2}, "inputs__u__rate": "a"}, ["constants.b."]),
    ],
)
def test_a_likely_slip_gets_a_notice(tmp_path, transfer, changes, notices):
    file = read(write(tmp_path, changed(LAG, plant__transfer__y=transfer, **changes)))[0]
    assert all(part in found for part, found in zip(notices, file.notices, strict=True))


def test_an_idle_input_gets_a_notice_and_a_scenarios_table_none(tmp_path):
    changes = run(values={"r": "interp(time, t, t)"}) | {"parameters": GOAL, "inputs__v": RELAY}
    file = changed(TINY, plant__constants={"t": [0, 1]}, states__x__target="r", **changes)
    (notice,) = read(write(tmp_path, file))[0].notices
    assert notice.startswith("Nothing uses inputs.v.")


def test_a_channel_is_summed_up_in_the_files_units(tmp_path):
    transfer = "3*(T*s + 1)*exp(-T*s)/(10*s*(7*s + 1)^2)*(u - 1)"
    file = changed(LAG, plant__transfer__y=transfer, uncertain=ROUGH, inputs__u__delay=1)
    (channel,) = channels_of(read(write(tmp_path, file))[2])
    assert (channel.source, channel.integrators, channel.dead_time) == ("u", 1, (1, 5))
    assert [*channel.gain, *channel.poles] == pytest.approx([0.3, 0.3, -1 / 7, -1 / 7])
