"""The bounds on the exported C, against that C as it is compiled."""

import ctypes
import math
import re
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from flint import arb, ctx
from helpers import example, random_law

from kernelmpc.certify.proof_control import control, rate_excess
from kernelmpc.certify.proof_loop import Loop
from kernelmpc.certify.proof_machine import enclose
from kernelmpc.certify.proof_program import Graph, NotApplicable
from kernelmpc.certify.proof_translate import Rounded
from kernelmpc.certify.proof_witness import check_against_c
from kernelmpc.core import compiler
from kernelmpc.core.instructions import record
from kernelmpc.core.kernels import KERNELS
from kernelmpc.export.compiled import FLAGS, CompiledLaw
from kernelmpc.model.schema import Export

ctx.prec = 300
PRECISIONS = ["float32", "float64"]


def compiled(name, law, precision):
    checked = example(name)
    spec = checked.spec.model_copy(update={"export": Export(precision=precision)})
    return CompiledLaw(checked.problem, spec, law)


def varied_law(problem, kernel, variety, rng):
    model, points = problem.model, 0 if variety == "no points" else 5
    law = random_law(problem, kernel, points, rng, pinned=variety != "plain")
    if variety != "everything":
        return law
    circle = model.u / ca.fmax(1, ca.norm_2(model.u) / (0.7 + 0.1 * ca.cos(model.z[0])))
    return replace(
        law,
        widths=rng.uniform(0.3, 2, law.centres.shape),
        switch=rng.normal(size=model.nz + 1),
        split=2,
        periods=np.r_[1.7, np.zeros(model.nz - 1)],
        safety_filter=record(
            [model.z, model.u], ca.if_else(model.z[1] < 0.2, model.u, 0.5 * model.u)
        ),
        projection=record([model.z, model.u], circle),
    )


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    ("name", "kernel", "variety"),
    [
        ("servo", "squared_exponential", "no points"),
        *(("servo", kernel, "pinned") for kernel in KERNELS),
        ("reactor", "neural_network", "plain"),
        *(("unicycle", kernel, "everything") for kernel in KERNELS),
        ("servo", "squared_exponential", "everything"),
    ],
)
def test_the_compiled_c_stays_within_narrow_bounds(name, kernel, variety, precision):
    rng, problem = np.random.default_rng(len(name + kernel)), example(name).problem
    law, nz = varied_law(problem, kernel, variety, rng), problem.model.nz
    z = law.origin[0] + law.scale * rng.normal(size=(1000, nz)) * rng.choice([0.01, 1], (1000, 1))
    graph = Graph(nz)
    program = graph.program(control(Rounded(graph, precision), law, graph.inputs))
    policy, unit = compiled(name, law, precision), np.finfo(precision).eps

    low, high = enclose(program, z[..., None])[..., -2:].transpose(2, 0, 1)
    assert ((low <= policy(z)) & (policy(z) <= high)).all()
    # So narrow that any other formula in the template would leave them.
    width = (high - low) / problem.terminal.u_scale
    assert np.quantile(width, 0.9) < max(2000 * unit, 1e-10)

    generators = 0.1 * law.scale[:, None] * rng.normal(size=(len(z), nz, 2))
    symbols = rng.uniform(-1, 1, (len(z), 2, 1))
    sets = enclose(program, np.c_[z[..., None], generators])
    off = (
        policy(z + (generators @ symbols)[..., 0])
        - sets[..., 0]
        - (sets[..., 1:3] @ symbols)[..., 0]
    )
    assert not (np.abs(off) > sets[..., 3] + 1e-14).any()
    assert np.isfinite(sets[..., 3]).mean() > 0.5


def test_other_c_than_the_proof_expects_is_refused():
    problem, rng = example("reactor").problem, np.random.default_rng(0)
    law, z = random_law(problem, "matern", 3, rng), problem.starts(rng.random((50, 2)))
    loop = Loop(problem, law, "float64")
    check_against_c(loop, compiled("reactor", law, "float64"), z)
    with pytest.raises(NotApplicable, match="compiled C"):
        check_against_c(loop, compiled("reactor", law, "float32"), z)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_bound_on_the_change_of_an_input_holds_exactly(precision):
    problem, rng = example("servo").problem, np.random.default_rng(0)
    law, graph = random_law(problem, "matern", 3, rng), Graph(1)
    z = rng.uniform(-2.5, 2.5, (500, 4))
    u = compiled("servo", law, precision)(z)[:, 0]
    for side, sign in enumerate((-1, 1)):
        bound = rate_excess(Rounded(graph, precision), law, 0, side, graph.inputs[0], 0.4)
        high = enclose(graph.program([bound]), z[:, 3:, None])[:, 0, -1]
        excess = [
            sign * (Fraction(a) - Fraction(b)) - Fraction(0.4)
            for a, b in zip(u, z[:, 3], strict=True)
        ]
        assert all(e <= Fraction(h) for e, h in zip(excess, high, strict=True))
        assert np.median(high) < 4 * np.finfo(precision).eps


def _largest(series):
    """A bound on a polynomial over [0, 1]: the sum of its Chebyshev coefficients, exactly."""
    bound = 0
    for n in range(len(series) - 1, 0, -1):
        shifted = [(-4) ** k * Fraction(n, n + k) * math.comb(n + k, 2 * k) for k in range(n + 1)]
        share = series[n] / shifted[n]
        bound += abs(share)
        series = [a - share * b for a, b in zip(series, shifted, strict=False)]
    return bound + abs(series[0])


def _matern(t):
    r = (5 * t).sqrt()
    return (1 + r + r * r / 3) * (-r).exp()


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernel_in_c_errs_by_far_less_than_is_allowed(kernel, precision):
    real, suffix = ("float", "f") if precision == "float32" else ("double", "")
    routine = KERNELS[kernel].routine
    body = "\n".join(routine.body(suffix))
    source = f"#include <math.h>\n#include <stdint.h>\ntypedef {real} real;\n"
    source += f"real kernel(real t) {{ {body} }}"
    function = compiler.build({"kernel.c": source}, FLAGS).kernel
    function.restype = getattr(ctypes, f"c_{real}")
    name = routine.function
    exact = {"asin": arb.asin, "exp": arb.exp, "matern": _matern}[name]
    t = np.random.default_rng(0).uniform(-1, 1, 3000)
    t = (
        np.r_[t, -1, 0, 1, 1 - t[:99] ** 8]
        if name == "asin"
        else np.r_[0, 140 / abs(routine.slope) * t**6]
    )
    for value in t.astype(precision).tolist():
        true, unit = exact(arb(value) * routine.slope), float(np.finfo(precision).eps) / 2
        error = abs(function(function.restype(value)) - true)
        assert error < (routine.relative * abs(true) + routine.absolute) * unit / 2


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_arcsine_polynomial_is_within_8_u_everywhere(precision):
    """Its difference from Taylor's series is bounded by its Chebyshev coefficients, exactly."""
    lines = KERNELS["neural_network"].routine.body("f" * (precision == "float32"))
    text = " ".join(line for line in lines if " p1_" in line.partition("=")[0])
    numbers = re.findall(r"-?\d+\.\d+(?:e-?\d+)?", text)
    rest = [Fraction(math.comb(2 * k, k), 8**k * (2 * k + 1)) for k in range(70)]
    for k, number in enumerate(numbers):
        rest[k] -= Fraction(float(np.dtype(precision).type(number)))
    tail = Fraction(1, 2**69)
    assert math.sqrt(2) * (tail + _largest(rest)) < 8 * np.finfo(precision).eps / 2


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_power_of_a_half_is_within_its_bound_everywhere(precision):
    routine, unit = KERNELS["squared_exponential"].routine, float(np.finfo(precision).eps) / 2
    lines = routine.body("f" * (precision == "float32"))
    numbers = re.findall(r"-?\d+\.\d+e-\d+", " ".join(lines))[::-1]
    table = [int(n) for line in lines if line.endswith(",") for n in re.findall(r"\d+", line)]
    shifted = table[0]
    assert len(table) == 32
    assert all(n**32 <= shifted**32 >> i < (n + 1) ** 32 for i, n in enumerate(table))
    polynomial = [Fraction(float(np.dtype(precision).type(n))) * shifted for n in numbers]
    log_2 = sum(Fraction(1, k * 2**k) for k in range(1, 100))
    rest = [(-log_2 / 32) ** k / math.factorial(k) for k in range(30)]
    for k, coefficient in enumerate(polynomial):
        rest[k] -= coefficient
    # Horner's partial sums alternate in sign and fall, so none exceeds its own coefficient.
    assert all(-1 < b / a < 0 for a, b in pairwise(polynomial))
    rounding = 1.01 * unit * (abs(polynomial[0]) + 2 * sum(map(abs, polynomial[1:])))
    # The polynomial is at least a half. The entry and the product are rounded too.
    assert 2 * (_largest(rest) + 2.0**-90 + rounding) + 2.1 * unit < routine.relative * unit
