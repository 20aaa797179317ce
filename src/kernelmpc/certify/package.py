"""The files that ship with a certified controller."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from kernelmpc.certify.admits import Admits
from kernelmpc.certify.self_test import SelfTest
from kernelmpc.core.arrays import Array
from kernelmpc.core.controller import Controller
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.escaping import csv_text
from kernelmpc.core.files import sha256
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.simulation.settling import Settling


def _require_certified(stem: str, texts: Mapping[str, str], certificate: Mapping[str, Any]) -> None:
    """Raise unless the files that ran on the bench have the certificate's hashes."""
    for name, key in ((f"{stem}.c", "c_source"), (f"{stem}_step.c", "c_step")):
        if not certificate["certified"] or sha256(texts[name]) != certificate["hashes"][key]:
            raise KernelMpcError(
                f"{name} is not the one that the certificate names, so it is not shipped. "
                "Delete certificate.json, and run again."
            )


def read_sources(
    stem: str, paths: Iterable[Path], certificate: Mapping[str, Any]
) -> dict[str, str]:
    """The name and the text of exported files, which must still be the certified ones."""
    texts = {path.name: path.read_text("utf-8") for path in paths}
    _require_certified(stem, texts, certificate)
    return texts


def export_files(
    problem: Problem,
    spec: DesignSpec,
    units: dict[str, str],
    controller: Controller,
    certificate: Mapping[str, Any],
    states: Array,
    settling: Settling | None,
) -> dict[str, str]:
    """The name and the text of each file in export/.

    The law and the loop are printed from the stored controller, so no linear algebra is done again
    that could change a digit.

    Args:
        states: where the MPC goes. The self-test takes some of its arguments from them.
    """
    law, box = controller.law, controller.box
    assert box is not None
    source = CSource(problem, spec, law, controller.loop)
    stem, hashes = source.stem, certificate["hashes"]
    files = {f"{stem}.c": source.code(), f"{stem}_step.c": source.step()}
    _require_certified(stem, files, certificate)

    steps = settling.steps if settling else spec.verify.steps
    admits = Admits(problem, law, source.real, steps, settling)
    test = SelfTest(problem, source, law, box, states)
    claim = (
        f"{certificate['claim']} The SHA-256 of {stem}.c is {hashes['c_source']}, and that of "
        f"{stem}_step.c is {hashes['c_step']}."
    )
    columns = test.z.tolist(), law(test.z).tolist(), test.status.tolist()
    rows = [[*z, *u, status] for z, u, status in zip(*columns, strict=True)]
    names = [*controller.arguments, *controller.inputs, "return_code"]
    return files | {
        f"{stem}.h": source.header(
            box, units, claim, certificate["notices"], settles=bool(settling)
        ),
        f"{stem}_admits.c": admits.code(source),
        f"{stem}_selftest.c": test.code(admits),
        f"{stem}_vectors.csv": csv_text(names, rows),
    }
