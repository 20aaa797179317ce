"""`kernelmpc.run` and its result."""

import casadi as ca
import numpy as np
import pytest
from helpers import TINY, changed, checked, random_law, rewritten, stamps, write

import kernelmpc
from kernelmpc import KernelMpcError
from kernelmpc.run.mapping import with_model_as_text
from kernelmpc.run.result import Result


def leaky(v):
    return {"next": [v["keep"] * v["x"] + v["u"]]}


PROBLEM = changed(TINY, plant={"dt": 0.5, "python": leaky, "constants": {"keep": np.float64(0.9)}})


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return kernelmpc.run(PROBLEM, directory=tmp_path_factory.mktemp("run") / "new", cores=1)


def test_the_result_simulates_and_shows_itself(result):
    assert result.certified is result.controller.certified is True
    assert (result.folder / "export/tiny.c").exists()
    run, x = result.simulate({"x": 1.5}), 1.5
    assert (list(run), len(run), run.index[2]) == (["x", "u"], 21, 1)
    for found in run["x"]:
        assert found == pytest.approx(x, abs=1e-12)
        x = 0.9 * x + result.controller([x])[0]
    assert result.simulate([1.5], steps=3)["x"].equals(run["x"].iloc[:4])
    assert "Certified" in repr(result)
    assert result._repr_html_().count("data:image/png") == 2
    for start, cause in (({"y": 1}, "unknown name 'y'"), ([1, 2], "number for x"), ([np.nan], "x")):
        with pytest.raises(KernelMpcError, match=cause):
            result.simulate(start)


def test_a_preview_is_held_and_the_past_input_starts_at_its_target(tmp_path):
    moving = {"range": [-1, 1], "change": 0.9, "preview": 3}
    built = checked(
        tmp_path, TINY, parameters={"r": moving}, states__x__target="r", inputs__u__rate=0.1
    )
    model = built.problem.model
    law = random_law(built.problem, "matern", 1, np.random.default_rng(0))
    controller = kernelmpc.Controller("", tuple(model.arguments), tuple(model.inputs), law)
    run = Result({}, controller, tmp_path, built, {}).simulate([1.5, 0.8])
    assert (run[["r", "r_1", "r_2"]] == 0.8).all(axis=None)
    assert run["u_prev"].iloc[0] == pytest.approx(0.1 * 0.8)


def test_a_file_with_the_same_equations_shares_the_cache(result, tmp_path):
    before = stamps(result.folder)
    path = write(tmp_path, changed(PROBLEM, plant={"dt": 0.5, "constants": {"keep": 0.9}}))
    path.write_text(path.read_text().replace("dt: 0.5", "dt: 0.5\n  next: {x: 0.9*x + u}"))
    again = kernelmpc.run(path, directory=result.folder.parent.parent)
    assert again.certificate == result.certificate
    assert not rewritten(result.folder, before)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mpc__horizn": 3}, r"^mpc\.horizn: unknown key. Did you mean 'horizon'"),
        ({"states__x__weight": object()}, r"^states\.x\.weight: expected a number"),
        ({"plant__python": lambda v: v["y"]}, r"^plant\.python: .*has no 'y'"),
        ({"plant__python": lambda v: {"next": []}}, "0 equations for 1 states"),
    ],
)
def test_a_bad_mapping_is_refused_by_its_key(tmp_path, changes, cause):
    with pytest.raises(KernelMpcError, match=cause):
        kernelmpc.run(changed(PROBLEM, **changes), directory=tmp_path)


def test_a_refusal_by_a_job_is_raised_too(tmp_path):
    weak = changed(PROBLEM, inputs__u__bounds=[-0.01, 0.01], mpc__terminal="ellipsoid")
    with pytest.raises(KernelMpcError, match=r"^[a-z._]+: .*(feasible|terminal set)"):
        kernelmpc.run(weak, directory=tmp_path, cores=1)


def test_a_function_may_use_delays_tables_definitions_and_outputs(tmp_path):
    def model(v):
        table = ca.interpolant("table", "linear", [[-5, 0, 5]], [-4, 0, 3])
        after = table(v["x"]) + v["half"] + v["delay"](v["u"], 2)
        return {"next": {"x": after}, "outputs": {"heat": v["u"] ** 2}}

    plant = {"dt": 1, "python": model, "definitions": {"half": "u/2"}}
    problem = with_model_as_text(changed(TINY, plant=plant, constraints=[{"expr": "heat <= 1"}]))
    built = checked(tmp_path, problem).problem.model
    step = ca.Function("step", [built.z, built.u], [built.next[0], built.limits[-1].g])
    assert np.ravel(step([1, 7, 0.1], 0.2)) == pytest.approx([0.6 + 0.1 + 0.1, 0.04 - 1])
