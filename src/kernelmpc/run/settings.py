"""Each stage's slice of the problem file, and a key for all that the stage depends on.

A job reads the settings of its stage and of those before it, and never the problem file. So a
changed setting reruns exactly the stages that see it.
"""

import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import JsonValue

from kernelmpc.certify.proof_coverage import refuse_unprovable
from kernelmpc.core import compiler
from kernelmpc.core.errors import KernelMpcError, ProblemError
from kernelmpc.core.files import sha256
from kernelmpc.core.instructions import dense_function, emit
from kernelmpc.model.model import Model
from kernelmpc.model.python_model import locate
from kernelmpc.model.reading import read
from kernelmpc.model.schema import DesignSpec, ModelSpec, Spec
from kernelmpc.simulation.sampling import design_samples, noisy_samples

# A stage's settings, as they stand in its file. `Settings._slices` lists the entries.
Slice = dict[str, Any]
_LIBRARY = Path(__file__).parent.parent
# For each stage: the stage before it, and the parts of the library and the scripts that it adds.
# What is not named here counts for the first stage, so that an edit to it reruns everything.
STAGES: dict[str, tuple[str | None, str, str]] = {
    "model": (None, "", ""),
    "reach": (
        "model",
        "simulation certify/trying.py certify/advice.py certify/margins.py run/surveyed.py",
        "sample simulate build_hulls",
    ),
    "candidates": ("reach", "certify/audit.py design/jumps.py design/collect.py", "collect audit"),
    "design": (
        "candidates",
        "certify design export run/examiner.py run/round_*.py run/proof_files.py",
        "select label refit verify prove stress",
    ),
    "labels": (
        "design",
        "run/figure_* run/report*.py run/summary*.py",
        "certify export fmu arduino measure_calls tabulate",
    ),
    "figures": ("labels", "run/templates", "plot plot_proof report compare"),
    "compare": ("design", "run/study_*", "trace_method benchmark"),
    "sweep": ("figures", "run/sweep*.py", "sweep"),
}
# The parts of the library and the scripts that no stage runs. A fit has a key of its own.
_IN_NO_STAGE = (
    "bundle cli.py run/do_mpc* run/result.py run/runner.py "
    "identification run/fitting.py run/replay.py run/figure_fit.py",
    "fit_logs present_fit",
)


def lineage(stage: str) -> list[str]:
    """The stages that a stage rests on, and last the stage itself."""
    before = STAGES[stage][0]
    return [*(lineage(before) if before else []), stage]


def _sources(scripts: Path) -> dict[str, list[Path]]:
    """The files of each stage. A file goes with the closest path that a stage names."""
    named: dict[Path, str | None] = {_LIBRARY: "model", scripts: "model"}
    for stage, (_, library, names) in [*STAGES.items(), (None, (None, *_IN_NO_STAGE))]:
        named |= {path: stage for part in library.split() for path in _LIBRARY.glob(part)}
        named |= {scripts / f"{name}.py": stage for name in names.split()}
    found: dict[str, list[Path]] = {stage: [] for stage in STAGES}
    for file in sorted({*_LIBRARY.rglob("*.*"), *scripts.glob("*.py")}):
        if file.parent.name != "__pycache__" and file.is_file() and not file.name.startswith("."):
            closest = next(path for path in (file, *file.parents) if path in named)
            if owner := named[closest]:
                found[owner].append(file)
    return found


def fingerprint(model: Model) -> str | None:
    """Of a Python model: its file, and its equations, which show edits to whatever it reads."""
    if not model.spec.plant.python:
        return None
    equations = dense_function(
        "model", [model.z, model.u, model.w], [value for _, value in model.stated()]
    )
    return sha256(locate(model.spec.plant.python)[0].read_bytes() + emit(equations).encode())


def _model_keys(spec: Spec) -> dict[str, JsonValue]:
    """The keys of the plant and its MPC, without the units, which only label the results."""
    keys = spec.model_dump(include=set(ModelSpec.model_fields))
    # A processor's budget needs the period in seconds.
    if not spec.export.processor:
        del keys["plant"]["time_unit"]
    for name, section in keys.items():
        if isinstance(getattr(spec, name), dict):
            for variable in section.values():
                variable.pop("unit", None)
    return keys


class Settings:
    """A problem file, read. `settings[stage]` is a stage's settings, and holds the stage's `key`.

    Args:
        overrides: nested values that replace the file's.
        scripts: the folder of the workflow's scripts.
    """

    def __init__(self, path: Path, overrides: Mapping[str, Any], scripts: Path) -> None:
        self.overrides, self.scripts = dict(overrides), scripts
        self.file, self.spec, self.model = read(path, overrides)
        with self.file.locating():
            refuse_unprovable(self.model, self.spec)
        self.runs = design_samples(self.spec, self.model.nz)
        self.content: dict[str, Slice] = {}
        slices = self._slices()
        for stage, files in _sources(scripts).items():
            source, before = sha256(b"\0".join(map(Path.read_bytes, files))), STAGES[stage][0]
            parts = [self.key(before) if before else None, source, slices[stage]]
            self.content[stage] = slices[stage] | {"key": sha256(json.dumps(parts))[:16]}

    def _slices(self) -> dict[str, Slice]:
        spec = self.spec
        return {
            "model": {
                "spec": _model_keys(spec),
                "starts": spec.verify.starts,
                "fingerprint": fingerprint(self.model),
                "versions": {name: version(name) for name in ("casadi", "numpy", "scipy")},
                "compiled": compiler.available(),
            },
            "reach": {
                "seed": spec.seed,
                "steps": spec.verify.steps,
                "starts": spec.verify.starts,
                "runs": self.runs,
                "noisy_runs": noisy_samples(spec, self.model.nz),
            },
            "candidates": {"source": spec.design.candidates, "scope": spec.verify.scope},
            "design": {
                "spec": spec.model_dump(include=set(DesignSpec.model_fields)),
                "notices": list(self.file.notices),
            },
            "labels": {"units": spec.units},
            "figures": {"spec": spec.figures.model_dump()},
            "compare": spec.compare.model_dump(),
            "sweep": {"values": spec.sweep},
        }

    def __getitem__(self, stage: str) -> Slice:
        return self.content[stage]

    def key(self, stage: str) -> str:
        return str(self.content[stage]["key"])

    @property
    def keys(self) -> list[str]:
        return [self.key(stage) for stage in STAGES]

    def locate(self, fault: ProblemError) -> str:
        """A fault that a job found, with the file and the line at which it can be mended."""
        try:
            with self.file.locating():
                raise fault
        except KernelMpcError as error:
            return str(error)
