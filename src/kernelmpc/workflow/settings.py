"""Each stage's slice of the problem file, and a key for all that the stage depends on.

A job reads its settings from a file that is named by the key, and never from the problem file. So
a changed setting reruns exactly the stages that see it, even if Snakemake's records are lost.
"""

import json
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import casadi as ca

from kernelmpc.base.files import sha256
from kernelmpc.native import compiler
from kernelmpc.native.instructions import dense_function, emit
from kernelmpc.plant.model import Model
from kernelmpc.plant.python_model import locate
from kernelmpc.reach.sampling import design_samples
from kernelmpc.spec.schema import DesignSpec, ModelSpec, Spec

_LIBRARY = Path(__file__).parent.parent
# For each stage: the stage before it, and the parts of the library and the scripts that it adds.
STAGES: dict[str, tuple[str | None, str, str]] = {
    "model": (
        None,
        "*.py base controller native spec plant mpc solver terminal checks workflow",
        "compute_terminal",
    ),
    "reach": ("model", "estimator reach", "sample simulate build_hulls"),
    "candidates": ("reach", "verify design/jumps.py", "draw collect audit"),
    "design": (
        "candidates",
        "design export proof",
        "select label refit plan_attempt attempt verify open_proof deepen_proof prove certify",
    ),
    "labels": ("design", "report", "export fmu measure_calls tabulate"),
    "figures": ("labels", "", "plot plot_proof report compare"),
    "compare": ("design", "studies", "trace_method"),
}
# Roughly the operations that one shard should have: some seconds' worth.
_SHARD_WORK, _MOST_SHARDS = 6e9, 64


def _source_hash(patterns: str, scripts: list[Path]) -> str:
    found = [path for pattern in patterns.split() for path in _LIBRARY.glob(pattern)]
    files = [f for path in found for f in (path.rglob("*") if path.is_dir() else [path])]
    files = sorted(
        f for f in files if f.suffix in (".py", ".c", ".h", ".j2") and f.name != "cli.py"
    )
    return sha256(b"\0".join(file.read_bytes() for file in files + scripts))


def fingerprint(model: Model) -> str | None:
    """Of a Python model: its file, and its equations, which show edits to whatever it reads."""
    if not model.spec.plant.python:
        return None
    equations = dense_function(
        "model", [model.z, model.u, model.w], [value for _, value in model.stated()]
    )
    return sha256(locate(model.spec.plant.python)[0].read_bytes() + emit(equations).encode())


def shard_count(model: Model, spec: Spec, runs: int) -> int:
    """How many jobs a batch of closed-loop runs is split into. It never changes a result."""
    per_solve = spec.mpc.horizon * (5 * ca.n_nodes(model.next) + model.nz**3 + 50)
    work = runs * spec.verify.steps * per_solve * (1 if compiler.available() else 100)
    # Infeasible starts are solved too, and the others meet more constraints.
    work *= 4 if spec.verify.starts == "feasible" else 1
    needed = 1
    while needed * _SHARD_WORK < work and needed < _MOST_SHARDS:
        needed *= 2
    return max(spec.shards, needed)


def data_megabytes(model: Model, spec: Spec, runs: int) -> int:
    """Memory for the MPC's runs, with room for the copies that a job makes of them."""
    return 2 * runs * spec.verify.steps * (model.nz + model.nu) * 8 * 10 // 10**6


class Settings:
    """`content[stage]` is what the stage's jobs read, and holds the stage's `key`."""

    def __init__(
        self, spec: Spec, model: Model, scripts: Path, notices: Sequence[str] = ()
    ) -> None:
        self.runs = design_samples(spec.verify.risk, spec.verify.confidence, model.nz)
        groups = ("states", "inputs", "parameters", "disturbances", "uncertain", "sensors")
        no_units: dict[str, Any] = {group: {"__all__": {"unit"}} for group in groups}
        no_units["plant"] = {"time_unit"}
        whole, shown = spec.model_dump(), spec.model_dump(exclude=no_units)
        versions = {name: version(name) for name in ("casadi", "numpy", "scipy")}
        slices: dict[str, dict[str, Any]] = {
            "model": {
                "spec": {key: shown[key] for key in ModelSpec.model_fields},
                "fingerprint": fingerprint(model),
                "versions": versions,
            },
            "reach": {
                "seed": spec.seed,
                "steps": spec.verify.steps,
                "starts": spec.verify.starts,
                "runs": self.runs,
                "compiled": compiler.available(),
            },
            "candidates": {"source": spec.design.candidates, "scope": spec.verify.scope},
            "design": {
                "spec": {key: whole[key] for key in DesignSpec.model_fields},
                "notices": list(notices),
            },
            "labels": {"units": spec.units},
            "figures": {"spec": whole["figures"]},
            "compare": whole["compare"],
        }
        self.content: dict[str, dict[str, Any]] = {}
        for stage, (before, library, names) in STAGES.items():
            source = _source_hash(library, [scripts / f"{name}.py" for name in names.split()])
            parts = [self.key(before) if before else None, source, slices[stage]]
            self.content[stage] = slices[stage] | {"key": sha256(json.dumps(parts))[:16]}

    def key(self, stage: str) -> str:
        return str(self.content[stage]["key"])
