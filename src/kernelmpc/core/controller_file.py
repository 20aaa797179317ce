"""controller.json. docs/results.md describes the format."""

import json
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.controller import Controller
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import check_version, plain, read_json, sha256, write_json
from kernelmpc.core.kernels import KERNELS
from kernelmpc.core.law import Law
from kernelmpc.core.old_step import OldStep
from kernelmpc.core.operations import ON_ARRAYS
from kernelmpc.core.schedule import Schedule
from kernelmpc.core.step import TAPES, StepFunction
from kernelmpc.core.tape import Tape

FORMAT_VERSION = 4
# A JSON object, as it is read or written.
Document = dict[str, Any]
_ARRAYS = (
    "origin",
    "offset",
    "gain",
    "scale",
    "centres",
    "weights",
    "limits",
    "remembered",
    "rates",
)


def _checksum(document: Document) -> str:
    """Of the values and not the bytes, so that line endings and layout may change."""

    def canonical(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: canonical(item) for key, item in value.items() if key != "checksum"}
        if isinstance(value, list):
            return [canonical(item) for item in value]
        return float(value) + 0.0 if type(value) in (int, float) else value

    return sha256(json.dumps(canonical(document), sort_keys=True))


def _usual_places(n: int, parameters: int, held: int) -> dict[str, list[int]]:
    """The layout of an argument without previews and delays."""
    first = n - held
    return {"parameters": [*range(first - parameters, first)], "previous": [*range(first, n)]}


def _tape_document(tape: Tape) -> Document:
    """JSON has no infinity and no NaN, and Python reads them from text."""
    steps = [
        [str(v) if isinstance(v, float) and not math.isfinite(v) else v for v in step]
        for step in tape.steps
    ]
    return {"inputs": tape.inputs, "steps": steps, "outputs": tape.outputs}


def _step_document(step: StepFunction) -> Document:
    tapes = {name: _tape_document(tape) for name, tape in step.tapes.items()}
    return plain({"readings": step.readings, "held": step.held, **tapes})


def _law_document(law: Law) -> Document:
    """What format 1 lacks is left out where it has no effect, so a law's hash has no version."""
    n = len(law.scale)
    unsaid = _usual_places(n, len(law.parameters), len(law.previous)) | {"periods": [0] * n}
    extras = plain(
        {
            **{name: getattr(law, name) for name in (*unsaid, "widths", "switch")},
            "split": None if law.switch is None else law.split,
            "guard": law.safety_filter and _tape_document(law.safety_filter),
            "confine": law.projection and _tape_document(law.projection),
            "target": law.target and _tape_document(law.target),
        }
    )
    return plain(
        {
            "kernel": law.kernel,
            "pinned": law.pinned,
            "parameter_ranges": law.schedule.ranges,
            "powers": law.schedule.powers,
            **{name: getattr(law, name) for name in _ARRAYS},
            **{key: value for key, value in extras.items() if value != unsaid.get(key)},
        }
    )


def law_hash(law: Law) -> str:
    return _checksum(_law_document(law))


def save(path: Path, controller: Controller) -> None:
    document = {
        "format_version": FORMAT_VERSION,
        "name": controller.name,
        "arguments": list(controller.arguments),
        "inputs": list(controller.inputs),
        "certified": controller.certified,
        **_law_document(controller.law),
        "step": controller.loop and _step_document(controller.loop),
        "box": plain(controller.box),
    }
    write_json(path, document | {"checksum": _checksum(document)})


def _tape(document: Document) -> Tape:
    if unknown := {step[0] for step in document["steps"]} - {"const", *ON_ARRAYS}:
        raise ValueError(f"the operation '{min(unknown)}' is unknown to this kernelmpc")
    return Tape(**document)


def _step(document: Document, law: Law) -> StepFunction | None:
    if step := document.get("step"):
        tapes = (_tape(step[name]) for name in TAPES)
        return StepFunction(tuple(step["readings"]), np.array(step["held"], float), *tapes)
    if loop := document.get("loop"):
        tapes = (_tape(loop[name]) for name in ("observe", "coast", "remember"))
        old = OldStep(tuple(loop["readings"]), np.array(loop["memory"], float), *tapes)
        return old.converted(law, document["arguments"], document["inputs"])
    return None


def _parse(document: Document) -> Controller:
    n, nu = len(document["arguments"]), len(document["inputs"])
    terms, points, held = (len(document[key]) for key in ("powers", "centres", "remembered"))
    parameters = len(document["parameter_ranges"])
    document = _usual_places(n, parameters, held) | {"periods": [0] * n} | document

    def array(key: str, *shape: int, unbounded: bool = False) -> Array:
        values = np.array(document[key], dtype=float).reshape(shape)
        if unbounded:
            return np.where(np.isnan(values), [-np.inf, np.inf], values)
        if not np.isfinite(values).all():
            raise ValueError(f"{key} holds a value that is not finite")
        return values

    if document["kernel"] not in KERNELS:
        raise ValueError(f"the kernel '{document['kernel']}' is unknown to this kernelmpc")
    powers = array("powers", terms, parameters).astype(int)
    law = Law(
        kernel=document["kernel"],
        schedule=Schedule(array("parameter_ranges", parameters, 2), powers),
        origin=array("origin", terms, n),
        offset=array("offset", terms, nu),
        gain=array("gain", terms, nu, n),
        scale=array("scale", n),
        centres=array("centres", points, n),
        weights=array("weights", points, nu),
        pinned=bool(document["pinned"]),
        limits=array("limits", nu, 2, unbounded=True),
        remembered=array("remembered", held).astype(int),
        rates=array("rates", held, 2, unbounded=True),
        parameters=array("parameters", parameters).astype(int),
        previous=array("previous", held).astype(int),
        periods=array("periods", n),
        widths=array("widths", points, n) if "widths" in document else None,
        switch=array("switch", n + 1) if "switch" in document else None,
        split=int(document.get("split", 0)),
        safety_filter=_tape(document["guard"]) if "guard" in document else None,
        projection=_tape(document["confine"]) if "confine" in document else None,
        target=_tape(document["target"]) if "target" in document else None,
    )
    names = tuple(document["arguments"]), tuple(document["inputs"])
    box = array("box", n, 2, unbounded=True) if document.get("box") else None
    certified = document.get("certified")
    return Controller(document["name"], *names, law, certified, _step(document, law), box)


def load(path: str | os.PathLike[str]) -> Controller:
    """Load a controller.json. An uncertified run writes one too, and loading that warns.

    Raises:
        KernelMpcError: the file is missing, cut short, altered, or of a newer format.
    """
    controller = read_controller(Path(path))
    if controller.certified is False:
        warnings.warn(f"{path} is not certified: it may break its constraints", stacklevel=2)
    return controller


def read_controller(file: Path) -> Controller:
    """`load` without the warning."""
    document = read_json(file)
    check_version(file, document, FORMAT_VERSION)
    if "centres" not in document:
        raise KernelMpcError(f"{file} is not a controller file: it has no centres")
    try:
        if document.get("checksum") != _checksum(document):
            raise ValueError("it has been altered, since its checksum does not match")
        return _parse(document)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise KernelMpcError(f"{file} cannot be used: {cause}") from None
