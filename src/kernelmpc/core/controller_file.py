"""controller.json. docs/results.md describes the format."""

import json
import os
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.controller import Controller
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import check_version, plain, read_json, sha256, write_json
from kernelmpc.core.kernels import KERNELS
from kernelmpc.core.law import Law
from kernelmpc.core.operations import OPERATIONS
from kernelmpc.core.schedule import Schedule
from kernelmpc.core.step import StepFunction
from kernelmpc.core.tape import Tape

FORMAT_VERSION = 3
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


def _checksum(document: dict[str, Any]) -> str:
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


def _law_document(law: Law) -> dict[str, Any]:
    """What format 1 lacks is left out where it has no effect, so a law's hash has no version."""
    n = len(law.scale)
    unsaid = _usual_places(n, len(law.parameters), len(law.previous)) | {"periods": [0] * n}
    extras = plain(
        {
            **{name: getattr(law, name) for name in (*unsaid, "widths", "switch")},
            "split": None if law.switch is None else law.split,
            "guard": law.safety_filter and asdict(law.safety_filter),
            "confine": law.projection and asdict(law.projection),
            "target": law.target and asdict(law.target),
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
        "loop": controller.loop and plain(asdict(controller.loop)),
    }
    write_json(path, document | {"checksum": _checksum(document)})


def _tape(document: dict[str, Any]) -> Tape:
    if unknown := {step[0] for step in document["steps"]} - {"const", *OPERATIONS}:
        raise ValueError(f"the operation '{min(unknown)}' is unknown to this kernelmpc")
    return Tape(**document)


def _loop(document: dict[str, Any]) -> StepFunction:
    observe, coast, remember = (_tape(document[key]) for key in ("observe", "coast", "remember"))
    readings, memory = tuple(document["readings"]), np.array(document["memory"], float)
    return StepFunction(readings, memory, observe, coast, remember, int(document.get("extra", 0)))


def _parse(document: dict[str, Any]) -> Controller:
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
    loop = _loop(document["loop"]) if document.get("loop") else None
    return Controller(document["name"], *names, law, document.get("certified"), loop)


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
