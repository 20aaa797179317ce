"""The exported C as a unit for co-simulation under FMI 2.0."""

import io
import sys
import uuid
import zipfile
from dataclasses import dataclass, replace

import numpy as np

from kernelmpc import __version__
from kernelmpc.core import compiler
from kernelmpc.core.law import Law
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.model.sensors import readings_along

# As in verification, but for any processor of this kind.
_FLAGS = ["-std=c99", "-O2", "-ffp-contract=off", "-fvisibility=hidden"]
_FOLDER, _SUFFIX = ("darwin64", "dylib") if sys.platform == "darwin" else ("linux64", "so")
# FMI counts time in seconds. Any other `time_unit` is taken for one.
_SECONDS = {
    **dict.fromkeys(("us", "µs", "μs"), 1e-6),
    "ms": 1e-3,
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}


@dataclass(frozen=True)
class _Variable:
    name: str
    unit: str
    start: float


def _interface(problem: Problem, units: dict[str, str]) -> dict[str, object]:
    """The unit's variables, which start at the centre of the initial set."""
    model = problem.model
    z = problem.starts(np.full((1, model.nz), 0.5))[0]
    y = readings_along(problem.model, z[None])[0]

    def variables(names: list[str], starts: list[float]) -> list[_Variable]:
        pairs = zip(names, starts, strict=True)
        return [_Variable(name, units.get(name, ""), start) for name, start in pairs]

    # An estimator's first ticks differ from the rest, so its memory cannot be set from outside.
    past = [] if model.sensor_names else model.previous.tolist()
    read = variables(model.readings, y.tolist())
    given = read + variables([model.arguments[i] for i in past], z[past].tolist())
    inputs = variables(model.inputs, [0] * model.nu)
    taken = {*model.readings, *model.arguments, *model.inputs}

    def unused(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    return {
        "readings": read,
        "given": given,
        "past": model.remembered.tolist() if past else [],
        "inputs": inputs,
        "status": unused("status"),
        "override": unused("override"),
        "applied": [replace(item, name=unused(f"{item.name}_applied")) for item in inputs],
    }


def fmu(
    problem: Problem,
    spec: DesignSpec,
    units: dict[str, str],
    law: Law,
    claim: str,
    exported: dict[str, str],
) -> bytes:
    """The content of NAME.fmu. Without a compiler, it holds sources and no binary.

    Args:
        exported: the name and the text of the header, the law's C and the loop's.
    """
    source, plant = CSource(problem, spec, law), problem.model.spec.plant
    values = _interface(problem, units) | {
        "guid": f"{{{uuid.uuid5(uuid.NAMESPACE_OID, repr([exported, units]))}}}",
        "dt": plant.dt * _SECONDS.get(units.get("", "s"), 1),
    }
    sources = exported | {f"{source.stem}_fmu.c": source.render("fmu.c", **values)}
    description = source.render(
        "modelDescription.xml",
        name=spec.name,
        claim=claim,
        version=__version__,
        steps=spec.verify.steps,
        sources=[name for name in sources if name.endswith(".c")],
        **values,
    )
    files = {"modelDescription.xml": description.encode()}
    files |= {f"sources/{name}": text.encode() for name, text in sources.items()}
    if compiler.available():
        binary = compiler.portable_library(sources, _FLAGS)
        files[f"binaries/{_FOLDER}/{source.prefix}.{_SUFFIX}"] = binary
    return _zipped(files)


def _zipped(files: dict[str, bytes]) -> bytes:
    """Without dates, so that the same controller gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
