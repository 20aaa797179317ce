import re

import pytest
from helpers import EXAMPLES, changed, checked, write

from kernelmpc import KernelMpcError
from kernelmpc.model.reader import ProblemFile
from kernelmpc.mpc.checks import check
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.survey import survey

TEXT = """\
name: cart
plant:
  dt: 0.1
  constants: {k: 2}
  ode:
    x: v
    v: -k*x + u
states:
  x: {initial: [0.5, 1], bounds: [-2, 2], unit: °}
  v: {initial: 0}
inputs:
  u: {bounds: [-1, 1], margin: 0.1}
mpc:
  horizon: 60
verify:
  steps: 10
"""


def read(folder, content):
    path = folder / "p.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ProblemFile(path).read()


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", " \t\n"),
        "---\n" + TEXT + "...\n",
        TEXT.replace("dt: 0.1", "dt: '1e-1'"),
        TEXT.replace("dt: 0.1", "dt:\u00a00.1"),
        TEXT.replace("[-2, 2]", "[\u2212k, k]"),
        TEXT.replace("{initial: 0}", "{initial: [0, 0], bounds: [-.inf, inf]}"),
        TEXT.replace("{initial: 0}", "{<<: {initial: 0}}"),
        TEXT + "design:\n",
    ],
    ids=range(15),
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, TEXT)


@pytest.mark.parametrize("name", ["on", "no", "lambda", "E", "θ", "pi", "null", "max", "µ"])
def test_any_name_can_be_a_state(tmp_path, name):
    text = re.sub(r"\bx\b", name, TEXT).replace(f"v: -k*{name}", f"v: -k*({name})")
    read(tmp_path, text)
    assert check(tmp_path / "p.yaml").problem.model.arguments == [name, "v"]


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("horizon", "horizn", 14, "mpc.horizn: unknown key. Did you mean 'horizon'"),
        ("margin", "Margin", 12, "inputs.u.Margin: unknown key. Did you mean 'margin'"),
        (
            "  v: {initial: 0}",
            "  x: {initial: 0}",
            10,
            "states.x: duplicate key, first given on line 9",
        ),
        ("-k*x", "-k*xx", 7, "plant.ode.v: unknown symbol 'xx'. Did you mean 'x'"),
        ("[0.5, 1]", "[1, 0.5]", 9, "states.x.initial: the interval .* is reversed"),
        ("margin: 0.1", "margin: 1", 12, "inputs.u.margin: .* leaves nothing"),
        ("dt: 0.1", "dt: 0,1", 3, "plant.dt: .*not a comma"),
        ("margin: 0.1", "margin: 0,1", 12, "inputs.u.margin: .*not a comma"),
        ("[0.5, 1]", "[0,5, 1]", 9, "states.x.initial: .*not a comma"),
        ("{k: 2}", "{k: 2,5}", 4, "plant.constants.k: .*not a comma"),
        ("{initial: 0}", "{initial: 0, target: 1}", 10, "states.v.target: .*no equilibrium"),
        ("unit: °", "target: 1", 12, "inputs.u.bounds: the target .* must keep u <= 1"),
        ("x: v", "x: x", 6, "plant.ode.x: the plant is not stabilisable"),
        ("[0.5, 1]", "[0.5, 3]", 9, "states.x.initial: .* outside the bounds"),
        ("-k*x", "sqrt(0.7 - x)", 7, "plant.ode.v: it is NaN on the initial set"),
        ("    x: v\n", "", 5, "plant.ode: the state 'x' has no equation"),
        ("{k: 2}", "{k: j, j: k}", 4, "plant.constants.k: defined by itself"),
        ("{k: 2}", "{k: 2, u: 1}", 4, "plant.constants.u: this name already stands for"),
        ("60", "1e9", 14, "mpc.horizon: must be less than or equal to 1000"),
        ("60", "2.5", 14, "mpc.horizon: must be a valid integer"),
        ("60", "60\n  Q: [[1, 2], [2, 1]]", 15, "mpc.Q: .*positive semidefinite"),
        ("  steps: 10\n", "  risk: 0.1\n", 15, "verify.steps: this key is required"),
        ("name: cart", "name: ../cart", 1, "name: .*cannot name a folder"),
        ("name: cart", "name: /tmp/cart", 1, "name: .*cannot name a folder"),
        ("name: cart", "name: <script>", 1, "name: .*cannot name a folder"),
        ("name: cart", "name: ..", 1, "name: .*cannot name a folder"),
        ("name: cart", "design: {kernel: matrn}", 1, "design.kernel: .*Did you mean 'matern'"),
        (
            "name: cart",
            "constraints: [{expr: x <= 0.7}]",
            1,
            r"constraints\[0\].expr: the initial set breaks",
        ),
        ("name: cart", "constraints: [{expr: x}]", 1, "constraints.*needs one <= or >="),
        ("name: cart", "constraints: [{exp: x}]", 1, "constraints.*Did you mean 'expr'"),
        ("margin: 0.1", "rate: [0, 1]", 12, "inputs.u.rate: low must be below 0"),
        ("  dt", "\tdt", 3, "not valid YAML.*tabs"),
    ],
)
def test_a_wrong_file_names_key_line_and_cause(tmp_path, old, new, line, message):
    (tmp_path / "p.yaml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(KernelMpcError, match=f"p.yaml, line {line}: {message}"):
        check(tmp_path / "p.yaml")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "expected the keys"),
        (b"\x89PNG\x00\x01", "is it text"),
        ("#" * 300_000, "larger than"),
        ("a: " + "[" * 500, "nested more than"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
            "values",
        ),
        (TEXT + "---\n" + TEXT, "several YAML documents"),
    ],
    ids=range(6),
)
def test_what_is_no_problem_file_is_refused(tmp_path, content, message):
    with pytest.raises(KernelMpcError, match=message):
        read(tmp_path, content)


def test_damage_anywhere_gives_a_message_and_never_a_crash(tmp_path):
    lines = (EXAMPLES / "servo.yaml").read_text(encoding="utf-8").splitlines()
    refused = 0
    for i, line in enumerate(lines):
        for value in ("", "[]", "{}", "[[1]]", "{a: {b: 1}}", "-1", "nan"):
            damaged = [*lines[:i], f"{line.partition(':')[0]}: {value}", *lines[i + 1 :]]
            try:
                read(tmp_path, "\n".join(damaged))
            except KernelMpcError:
                refused += 1
    assert refused > 100


def test_the_recipe_sets_defaults_and_keys_override_them(tmp_path):
    design = checked(tmp_path, design={"recipe": "paper", "clip": "yes"}).spec.design
    assert (design.prior, design.kernel, design.clip) == ("none", "neural_network", True)


def test_the_name_defaults_to_the_stem(tmp_path):
    assert check(write(tmp_path, changed(name=None), "my plant.yaml")).spec.name == "my plant"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"mpc__horizon": 2, "mpc__terminal": "ellipsoid"},
            "mpc.horizon: .*from the start x = .*terminal set",
        ),
        (
            {
                "mpc__horizon": 60,
                "states__v": {"initial": [1, 2], "bounds": [-9, 2], "margin": 1.5},
            },
            "states.v.bounds: .*from the start x = .*step 1 .*v <= 2",
        ),
    ],
)
def test_an_infeasible_start_is_named(tmp_path, changes, message):
    with pytest.raises(KernelMpcError, match=message):
        result = checked(tmp_path, **changes)
        survey(Reference(Mpc(result.problem), result.spec.verify.steps), 0, 256)


PYTHON_PLANT = {"dt": 0.2, "integrator": "euler", "python": "model.py:f"}


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return 1/0", "model.py, line 3 raised ZeroDivisionError"),
        ("return [v['v'], v['u']]", "must return"),
        ("return {'ode': [v['v']]}", "1 equations for 2 states"),
        ("return {'ode': [v['v'], ca.SX.sym('q')]}", "symbol of their own, 'q'"),
        ("return {'ode': [ca.MX.sym('q'), 1]}", "SX symbols"),
        ("return {'ode': [v['v'], ca.erfinv(v['u'])]}", "not supported: erfinv"),
    ],
)
def test_a_wrong_python_model(tmp_path, body, message):
    (tmp_path / "model.py").write_text(f"import casadi as ca\ndef f(v):\n    {body}\n")
    with pytest.raises(KernelMpcError, match=f"plant.python: .*{message}"):
        checked(tmp_path, plant=PYTHON_PLANT)


def test_a_python_model_equals_the_same_equations_in_the_file(tmp_path):
    body = "return {'ode': {'v': ca.sin(v['x']) - v['u'], 'x': v['v']}}"
    (tmp_path / "model.py").write_text(f"import casadi as ca\ndef f(v):\n    {body}\n")
    ours, theirs = checked(tmp_path, plant=PYTHON_PLANT), checked(tmp_path)
    assert str(ours.problem.model.next) == str(theirs.problem.model.next)
