"""A problem that is given as a mapping, perhaps with a function for its model."""

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import casadi as ca

from kernelmpc.model import python_model
from kernelmpc.model.delays import Delays
from kernelmpc.model.expressions import DELAY
from kernelmpc.model.reader import ProblemFile
from kernelmpc.model.schema import Spec, previous_name
from kernelmpc.run.do_mpc_printing import as_text, spelled
from kernelmpc.run.problem_source import problem_file, without_place


def read_mapping(problem: Mapping[str, Any]) -> Spec:
    """Validate a mapping as its file would be."""
    with tempfile.TemporaryDirectory() as folder:
        path = problem_file(problem, Path(folder))
        with without_place(path):
            return ProblemFile(path).read()


def _equations_of(function: Callable[..., Any], spec: Spec) -> dict[str, dict[str, str]]:
    """The keys of `plant` that say in text what the function builds."""
    plant = spec.plant
    names = [*spec.states, *spec.inputs, *spec.parameters, *spec.disturbances, *spec.uncertain]
    symbols = {name: ca.SX.sym(name) for name in [*names, *plant.definitions, *plant.algebraic]}
    delay = Delays(spec, symbols)
    symbols |= {previous_name(name): past[0] for name, past in delay.past.items() if past}
    given = symbols | plant.constants | {DELAY: delay}
    kind, vector, outputs = python_model.equations(function, list(spec.states), given)

    known = {spelled(name): symbol for name, symbol in symbols.items()}
    taken, definitions = [*given, *outputs, *spec.sensors], dict[str, str]()
    for tap, symbol in delay.taps.items():
        (time,), terms = as_text([tap.lag * plant.dt], known, [*taken, *definitions])
        definitions |= terms
        known[f"delay({spelled(tap.name)}, {time})"] = symbol
    values = [*ca.vertsplit(vector), *outputs.values()]
    texts, terms = as_text(values, known, [*taken, *definitions])
    return {
        kind: dict(zip(spec.states, texts, strict=False)),
        "definitions": plant.definitions
        | dict(zip(outputs, texts[len(spec.states) :], strict=True))
        | definitions
        | terms,
    }


def with_model_as_text(problem: Mapping[str, Any]) -> Mapping[str, Any]:
    """The problem, with a function under `plant.python` replaced by its equations."""
    plant = problem.get("plant")
    if not isinstance(plant, Mapping) or not callable(function := plant.get("python")):
        return problem
    spec = read_mapping({**problem, "plant": {**plant, "python": "model.py:function"}})
    rest = {key: value for key, value in plant.items() if key != "python"}
    return {**problem, "plant": rest | _equations_of(function, spec)}
