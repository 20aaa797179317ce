"""The files that ship with a certified controller."""

from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.escaping import csv_text
from kernelmpc.base.files import sha256
from kernelmpc.controller.kernels import KERNELS
from kernelmpc.controller.law import Law
from kernelmpc.export.source import CSource
from kernelmpc.mpc.problem import Problem
from kernelmpc.spec.schema import DesignSpec

_WIDENING, _VECTORS = 0.02, 16


def _box(problem: Problem, certificate: dict[str, Any]) -> Array:
    """The states that the runs from the initial set reached, slightly widened."""
    seen = np.array(certificate["claims"][0]["state_range"])
    room = _WIDENING * np.ptp(seen, axis=1) + 1e-6 * (
        np.abs(seen).max(1) + problem.terminal.z_scale
    )
    return seen + room[:, None] * [-1, 1]


def _tolerance(law: Law, z: Array, real: np.dtype[Any]) -> Array:
    """For each input, a bound on what rounding and another libm can change."""
    features = law.prior(z)[0]
    blur = (np.abs(z) + np.abs(z - features * law.scale)).max(0)
    sensitivity = 1 + (blur / law.scale * law.stretches.max(0, initial=1)).sum()
    if KERNELS[law.kernel].family == "angular":
        # The arcsine is steep where a state and a centre are both far out.
        sensitivity += np.abs(law.stretches * law.centres).max(initial=0)
    size = np.abs(law.offset).sum(0) + np.abs(law.gain).sum(0) @ blur
    return 16 * float(np.finfo(real).eps) * (size + sensitivity * np.abs(law.weights).sum(0))


def export_files(
    problem: Problem,
    spec: DesignSpec,
    units: dict[str, str],
    law: Law,
    certificate: dict[str, Any],
    states: Array,
) -> dict[str, str]:
    """The text of the `code`, `header`, `selftest` and `vectors`.

    Args:
        states: where the MPC goes. The test vectors are some of them, and one beyond the box.
    """
    source, box, model = CSource(problem, spec, law), _box(problem, certificate), problem.model
    code = source.code()
    if not certificate["certified"] or sha256(code) != certificate["hashes"]["c_source"]:
        raise KernelMpcError("the C source is not the one that the certificate names")
    inside = np.clip(states[:_VECTORS], *(box + 0.01 * np.diff(box) * [1, -1]).T)
    z = np.r_[inside, [box[:, 1] + 0.05 * np.ptp(box, axis=1)]].astype(source.real).astype(float)
    u, codes = law(z), [0] * len(inside) + [1]
    tolerance = _tolerance(law, z, source.real)
    claim = f"{certificate['claim']} The SHA-256 of {source.stem}.c is {sha256(code)}."
    rows = [[*x, *y, status] for x, y, status in zip(z.tolist(), u.tolist(), codes, strict=True)]
    return {
        "code": code,
        "header": source.header(box, units, claim),
        "selftest": source.render(
            "selftest.c",
            z=z,
            u=u,
            codes=codes,
            tolerance=tolerance,
            target=problem.terminal.offset[0],
        ),
        "vectors": csv_text([*model.arguments, *model.inputs, "return_code"], rows),
    }
