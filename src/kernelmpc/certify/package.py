"""The files that ship with a certified controller."""

from typing import Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.escaping import csv_text
from kernelmpc.core.files import sha256
from kernelmpc.core.kernels import KERNELS
from kernelmpc.core.law import Law
from kernelmpc.core.running import Running
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.model.sensors import readings_along
from kernelmpc.simulation.sampling import nominal_unknowns
from kernelmpc.simulation.settling import Settling
from kernelmpc.simulation.simulate import Simulator

_VECTORS, _TICKS, _NUDGES = 16, 6, 16


def _tolerance(law: Law, z: Array, real: np.dtype[Any]) -> Array:
    """For each input, a bound on what rounding and another libm can change."""
    features = law.prior(z)[0]
    blur = (np.abs(z) + np.abs(z - features * law.scale)).max(0)
    sensitivity = 1 + (blur / law.scale * law.stretches.max(0, initial=1)).sum()
    if KERNELS[law.kernel].family == "angular":
        # The arcsine is steep where a state and a centre are both far out.
        sensitivity += np.abs(law.stretches * law.centres).max(initial=0)
    offsets = np.abs(law.offset).sum(0) + np.abs(law.reference(z[:, law.parameters])[1]).max(0)
    size = offsets + np.abs(law.gain).sum(0) @ blur
    if law.target and len(law.parameters):
        # A target that solves a small QP may lose digits, which everything after it sees.
        size, sensitivity = 10 * size, 10 * sensitivity
    if law.safety_filter:
        # It divides the rounding of a prediction by the effect of an input on one step.
        size += 100 * np.abs(law(z)).max(0)
    return 16 * float(np.finfo(real).eps) * (size + sensitivity * np.abs(law.weights).sum(0))


def _admitted(plant: Simulator, law: Law, z: Array, steps: int, settling: Settling | None) -> Array:
    """What NAME_admits must say of each row, or −1 where a small change would alter that."""
    model, rows = plant.problem.model, len(z)
    nudges = np.random.default_rng(0).uniform(-1, 1, (_NUDGES * rows, model.nx))
    starts = np.tile(z, (_NUDGES, 1))
    starts[:, : model.nx] += 2e-3 * plant.problem.terminal.z_scale[: model.nx] * nudges
    unknowns = nominal_unknowns(model, steps, len(starts))
    runs = plant.run(law, starts, unknowns, exact=True)
    good = runs.limits.max((0, 2), initial=-np.inf) <= 1e-12
    if settling:
        error = settling.error(plant.problem, runs.states[-settling.hold :])
        low, high = error.min(0), error.max(0)
        good &= (
            (np.maximum(-low, high) <= settling.radius) & (high - low <= 2 * settling.band)
        ).all(1)
    good = good.reshape(_NUDGES, rows)
    return np.where(good.all(0), 1, np.where(good.any(0), -1, 0))


def _ticks(plant: Simulator, source: CSource, law: Law) -> dict[str, Array]:
    """The first readings of a run, and the inputs that the step function must give."""
    problem, model = plant.problem, plant.problem.model
    runs = plant.run(law, problem.shown_start(), nominal_unknowns(model, _TICKS, 1))
    y = readings_along(model, runs.states[:-1, 0]).astype(source.real).astype(float)
    running = Running(
        law, source.loop, tuple(model.inputs), np.tile([-np.inf, np.inf], (model.nz, 1))
    )
    stepped = np.array([running(row) for row in y])
    # An estimator's gains multiply the rounding of what it is given.
    slack = _tolerance(law, runs.seen[:, 0], source.real) * (100 if model.sensor_names else _TICKS)
    return {"y": y, "stepped": stepped, "step_tolerance": slack}


def export_files(
    problem: Problem,
    spec: DesignSpec,
    units: dict[str, str],
    law: Law,
    certificate: dict[str, Any],
    states: Array,
    settling: Settling | None,
    box: Array,
) -> dict[str, str]:
    """The text of the `code`, `header`, `admits`, `step`, `selftest` and `vectors`.

    Args:
        states: where the MPC goes. The test vectors are some of them, and one beyond the box.
    """
    source, model = CSource(problem, spec, law), problem.model
    code = source.code()
    if not certificate["certified"] or sha256(code) != certificate["hashes"]["c_source"]:
        raise KernelMpcError("the C source is not the one that the certificate names")
    plant, steps = Simulator(problem), settling.steps if settling else spec.verify.steps
    inside = np.clip(states[:_VECTORS], *(box + 0.01 * np.diff(box) * [1, -1]).T)
    beyond = np.where(model.periods > 0, inside[0], box[:, 1] + 0.05 * np.ptp(box, axis=1))
    z = np.r_[inside, [beyond]].astype(source.real).astype(float)
    u, codes = law(z), [0] * len(inside) + [int(not model.periods.all())]
    tolerance = _tolerance(law, z, source.real)
    claim = f"{certificate['claim']} The SHA-256 of {source.stem}.c is {sha256(code)}."
    rows = [[*x, *y, status] for x, y, status in zip(z.tolist(), u.tolist(), codes, strict=True)]
    return {
        "code": code,
        "header": source.header(box, units, claim, certificate["notices"], settles=bool(settling)),
        "admits": source.admits(steps, settling),
        "step": source.step(),
        "selftest": source.render(
            "selftest.c",
            z=z,
            u=u,
            codes=codes,
            tolerance=tolerance,
            admitted=_admitted(plant, law, z, steps, settling),
            **_ticks(plant, source, law),
            target=problem.terminal.at(model.parameter_ranges.mean(1)[None])[1][0],
        ),
        "vectors": csv_text([*model.arguments, *model.inputs, "return_code"], rows),
    }
