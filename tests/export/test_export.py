import csv
import ctypes
import io
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import example, random_law

from kernelmpc import Controller, KernelMpcError
from kernelmpc.certify.package import export_files
from kernelmpc.certify.proof_control import control
from kernelmpc.certify.proof_machine import enclose
from kernelmpc.certify.proof_program import Graph
from kernelmpc.certify.proof_translate import Rounded
from kernelmpc.core import compiler
from kernelmpc.core.escaping import csv_text, latex
from kernelmpc.core.files import sha256
from kernelmpc.core.kernels import KERNELS, Kernel
from kernelmpc.core.running import Running
from kernelmpc.design.safety_filter import safety_filter
from kernelmpc.export import compiled
from kernelmpc.export.source import CSource
from kernelmpc.model.schema import Export
from kernelmpc.simulation.settling import Settling

STRICT = "-std=c99 -O2 -Wall -Wextra -Wdouble-promotion -Wconversion -pedantic -Werror"
HOSTILE = "*/ int bad; /* ??/ \\"


def export(
    folder, name, kernel="matern", points=3, precision="float32", title="c", edit=None, **extras
):
    problem, rng = example(name).problem, np.random.default_rng(0)
    spec = example(name).spec.model_copy(
        update={"name": title, "export": Export(precision=precision)}
    )
    law = random_law(problem, kernel, points, rng, **extras)
    source, scale = CSource(problem, spec, law), problem.terminal.z_scale
    box = problem.terminal.origin[0][:, None] + scale[:, None] * [-1, 1]
    certificate = {
        "certified": True,
        "claim": HOSTILE,
        "notices": [HOSTILE],
        "hashes": {"c_source": sha256(source.code()), "c_step": sha256(source.step())},
    }
    names, sizes = zip(*((output.name, output.scale) for output in problem.outputs), strict=True)
    sizes = np.array(sizes)
    settling = Settling(60, 10, list(names), 0 * sizes, sizes, 2 * sizes, sizes)
    model = problem.model
    units = dict.fromkeys(model.arguments, HOSTILE)
    states = rng.uniform(*box.T, (16, len(box)))
    stored = Controller("", (*model.arguments,), (*model.inputs,), law, True, source.loop, box)
    stored = edit(stored) if edit else stored
    files = export_files(problem, spec, units, stored, certificate, states, settling)
    for file, text in files.items():
        (folder / file).write_text(text, encoding="utf-8")
    return law, box


def selftest(folder):
    subprocess.run(
        ["cc", *STRICT.split(), *folder.glob("*.c"), "-lm", "-o", folder / "t"], check=True
    )
    return subprocess.run([folder / "t"], capture_output=True).returncode


@pytest.mark.parametrize(
    ("name", "kernel", "points", "precision"),
    [
        ("pendulum", "neural_network", 6, "float32"),
        ("pendulum", "matern", 0, "float64"),
        ("quadcopter", "matern", 3, "float32"),
        ("servo", "squared_exponential", 2, "float32"),
        ("servo", "neural_network", 2, "float64"),
        ("cartpole_encoders", "squared_exponential", 2, "float32"),
        ("cartpole_encoders", "squared_exponential", 2, "float64"),
        ("lane_preview", "squared_exponential", 2, "float32"),
        ("klatt_engell", "squared_exponential", 2, "float64"),
    ],
)
def test_the_c_compiles_cleanly_and_passes_its_selftest(tmp_path, name, kernel, points, precision):
    export(tmp_path, name, kernel, points, precision)
    assert selftest(tmp_path) == 0
    if precision == "float32":
        assert not any("double" in path.read_text() for path in tmp_path.glob("*.c"))


def test_a_law_with_a_safety_filter_passes_its_selftest(tmp_path):
    export(tmp_path, "arm", safety_filter=safety_filter(example("arm").problem))
    assert selftest(tmp_path) == 0


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_verified_build_has_the_bits_of_an_unoptimised_one(kernel, precision):
    problem, rng = example("quadcopter").problem, np.random.default_rng(0)
    spec = example("quadcopter").spec.model_copy(update={"export": Export(precision=precision)})
    law, z = random_law(problem, kernel, 16, rng), rng.normal(size=(500, 10))
    z[3, 2], z[40, 9], z[77] = np.nan, np.inf, 1e30
    verified = compiled.CompiledLaw(problem, spec, law)(z)
    source, u = CSource(problem, spec, law), np.empty((len(z), 3), precision)
    files = {"code.c": source.code(), "quadcopter.h": source.declarations()}
    control = compiler.build(files, ["-std=c99", "-O0", "-ffp-contract=off"]).quadcopter_control
    for x, out in zip(z.astype(precision), u, strict=True):
        control(x.ctypes, out.ctypes)
    np.testing.assert_array_equal(u, verified)


def test_a_chain_of_calls_builds_whatever_the_name():
    found = example("pendulum")
    law = random_law(found.problem, "squared_exponential", 2, np.random.default_rng(0))
    in_c = compiled.CompiledLaw(
        found.problem, found.spec.model_copy(update={"name": "harness"}), law
    )
    in_c.chain(np.ones(2), 10)
    np.testing.assert_allclose(in_c.start(1)(np.ones((1, 2))), law(np.ones((1, 2))), atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", ["servo", "unicycle"])
def test_widths_a_switch_and_a_period_are_the_same_in_c(name, kernel):
    result, rng = example(name), np.random.default_rng(0)
    n = result.problem.model.nz
    extras = {"widths": rng.uniform(0, 2, (5, n)), "switch": rng.normal(size=n + 1), "split": 2}
    law = random_law(result.problem, kernel, 5, rng, **extras)
    law, z = replace(law, periods=2.0 * np.eye(n)[0]), rng.normal(size=(300, n))
    in_c = compiled.CompiledLaw(result.problem, result.spec, law)
    np.testing.assert_allclose(in_c(z), law(z), atol=1e-12)
    np.testing.assert_allclose(in_c(z + 3 * law.periods), law(z), atol=1e-12)
    assert 0 < law.side(law.prior(z)[0]).mean() < 1


@pytest.mark.parametrize(
    ("precision", "fault"),
    [
        ("float64", "-U__DBL_MANT_DIG__ -D__DBL_MANT_DIG__=24"),  # as on AVR
        ("float64", "-fsingle-precision-constant"),
        ("float64", "edit"),
        ("float32", "edit"),
    ],
)
def test_another_precision_than_the_certified_does_not_compile(tmp_path, precision, fault):
    export(tmp_path, "pendulum", precision=precision)
    header, other = tmp_path / "c.h", "float" if precision == "float64" else "double"
    if fault == "edit":
        header.write_text(
            re.sub(r"typedef \w+ c_real", f"typedef {other} c_real", header.read_text())
        )
    flags = [] if fault == "edit" else fault.split()
    done = subprocess.run(["cc", "-c", *flags, "c.c"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and re.search("certified in 64 bits|real_must_have", done.stderr)


def test_a_new_kernel_is_one_entry(tmp_path, monkeypatch):
    monkeypatch.setitem(KERNELS, "cauchy", Kernel("radial", lambda t: 1 / (1 + t)))
    law, _ = export(tmp_path, "pendulum", "cauchy", precision="float64", pinned=False)
    z = np.random.default_rng(0).normal(size=(50, 2))
    t = ((z[:, None] / law.scale - law.centres) ** 2).sum(2)
    expected = np.clip(z @ law.gain[0].T + (1 / (1 + t)) @ law.weights, *law.limits.T)
    controller = Controller("c", ("a", "b"), ("u",), law)
    graph = Graph(2)
    enclosed = enclose(
        graph.program(control(Rounded(graph, "float64"), law, graph.inputs)), z[..., None]
    )
    singles, by_casadi = [controller(row) for row in z], controller.to_casadi()(z.T).full().T
    for found in (law(z), singles, by_casadi, enclosed[..., -2], enclosed[..., -1]):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    assert selftest(tmp_path) == 0


def test_threads_share_a_compiled_law_and_its_loop_is_the_python_one():
    found, rng = example("cartpole_encoders"), np.random.default_rng(0)
    law = random_law(found.problem, "squared_exponential", 2, rng)
    in_c = compiled.CompiledLaw(
        found.problem, found.spec.model_copy(update={"export": Export()}), law
    )
    loop = CSource(found.problem, found.spec, law).loop
    y = 0.01 * rng.normal(size=(6, 70, len(loop.readings)))
    y[2, 5] = np.nan

    def run(_):
        running = in_c.start(70)
        return np.array([np.c_[running(rows), running.argument()] for rows in y])

    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(run, range(4))
    assert all((first == other).all() for other in others)
    running = Running(law, loop, ("u",), np.tile([-1, 1], (len(law.scale), 1)))
    expected = [np.c_[running(rows), running.argument] for rows in y]
    np.testing.assert_allclose(first, expected, atol=1e-9)


def test_the_selftest_can_fail(tmp_path):
    export(tmp_path, "pendulum")
    code = tmp_path / "c.c"
    code.write_text(code.read_text().replace("[i] * k[0];", "[i] * k[0] * 1.001f;"))
    assert selftest(tmp_path) == 1


@pytest.mark.parametrize("title", ["my plant", "3-tank", "θ$%<script>", 'a"b', "-o", "int", "math"])
def test_any_name_makes_valid_c(tmp_path, title):
    export(tmp_path, "pendulum", title=title)
    assert selftest(tmp_path) == 0


def test_return_codes(tmp_path):
    law, box = export(tmp_path, "reactor", precision="float64")
    subprocess.run(["cc", "-shared", "-fPIC", "c.c", "-lm", "-o", "c.so"], cwd=tmp_path, check=True)
    control = ctypes.CDLL(str(tmp_path / "c.so")).c_control

    def call(*x):
        u = (ctypes.c_double * 1)()
        return control((ctypes.c_double * 2)(*x), u), u[0]

    assert call(*box[:, 1]) == (0, pytest.approx(law(box.T)[1, 0]))
    assert call(1, 1) == (1, pytest.approx(law(np.ones((1, 2)))[0, 0]))
    assert call(0.3, np.nan) == call(np.inf, 0.6) == (2, pytest.approx(0.7583, abs=1e-4))
    code, u = call(1e308, -1e308)
    assert code == 1
    assert 0 <= u <= 2


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_it_links_from_cpp(tmp_path):
    export(tmp_path, "pendulum")
    main = '#include "c.h"\nint main() { c_real x[2] = {0, 0}, u[1]; return c_control(x, u); }\n'
    (tmp_path / "main.cpp").write_text(main)
    done = subprocess.run(
        "cc -c c.c && c++ -Wall -Werror main.cpp c.o && ./a.out", shell=True, cwd=tmp_path
    )
    assert done.returncode == 0


@pytest.mark.parametrize(
    ("file", "edit"),
    [
        ("c.c", lambda c: replace(c, law=replace(c.law, weights=1.01 * c.law.weights))),
        ("c_step.c", lambda c: replace(c, loop=replace(c.loop, held=c.loop.held + 1e-3))),
    ],
)
def test_only_the_certified_sources_are_exported(tmp_path, file, edit):
    with pytest.raises(KernelMpcError, match=f"{file} is not the one that the certificate names"):
        export(tmp_path, "pendulum", edit=edit)


def test_text_stays_text_in_csv_and_latex():
    rows = list(csv.reader(io.StringIO(csv_text(["=1+1", 'a,"b', "@x"], [[-1.5, "-a", "b"]]))))
    assert rows == [["'=1+1", 'a,"b', "'@x"], ["-1.5", "'-a", "b"]]
    assert latex(r"5% $a_b$ \x θ") == r"5\% \$a\_b\$ \textbackslash{}x \ensuremath{\theta}"
