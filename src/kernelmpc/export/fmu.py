"""The exported C as a unit for co-simulation under FMI 2.0."""

import sys
import uuid
from dataclasses import dataclass, replace

from kernelmpc import __version__
from kernelmpc.core import compiler
from kernelmpc.export.bundling import period, usual_readings, zipped
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec, previous_name

# As in verification, but for any processor of this kind.
_FLAGS = ["-std=c99", "-O2", "-ffp-contract=off", "-fvisibility=hidden"]
_UNPREFIXED = "-DFMI2_OVERRIDE_FUNCTION_PREFIX"
_FOLDER, _SUFFIX = ("darwin64", "dylib") if sys.platform == "darwin" else ("linux64", "so")


@dataclass(frozen=True)
class _Variable:
    name: str
    unit: str
    start: float


def _interface(problem: Problem, units: dict[str, str], held: list[float]) -> dict[str, object]:
    """The unit's variables, which start at the centre of the initial set."""
    model, y = problem.model, usual_readings(problem)

    def variables(names: list[str], starts: list[float]) -> list[_Variable]:
        pairs = zip(names, starts, strict=True)
        return [_Variable(name, units.get(name, ""), start) for name, start in pairs]

    # The inputs whose value before the first tick matters to the loop.
    past = [
        i
        for i, item in enumerate(model.spec.inputs.values())
        if i in model.remembered or item.levels or model.has_estimator
    ]
    read = variables(list(y), list(y.values()))
    given = read + variables(
        [previous_name(model.inputs[i]) for i in past], [held[i] for i in past]
    )
    inputs = variables(model.inputs, [0] * model.nu)
    taken = {*(item.name for item in given), *model.arguments, *model.inputs}

    def unused(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    return {
        "readings": read,
        "given": given,
        "past": past,
        "held": held,
        "inputs": inputs,
        "status": unused("status"),
        "override": unused("override"),
        "applied": [replace(item, name=unused(f"{item.name}_applied")) for item in inputs],
    }


def fmu(
    problem: Problem,
    spec: DesignSpec,
    units: dict[str, str],
    source: CSource,
    claim: str,
    exported: dict[str, str],
) -> bytes:
    """The content of NAME.fmu. Without a compiler, it holds sources and no binary.

    Args:
        exported: the name and the text of the header, the law's C and the loop's.
    """
    values = _interface(problem, units, source.loop.held.tolist()) | {
        "guid": f"{{{uuid.uuid5(uuid.NAMESPACE_OID, repr([exported, units]))}}}",
        "dt": period(problem, units),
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
        binary = compiler.portable_library(sources, [*_FLAGS, _UNPREFIXED])
        files[f"binaries/{_FOLDER}/{source.prefix}.{_SUFFIX}"] = binary
    return zipped(files)
