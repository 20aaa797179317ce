"""What the workflow's rules for `kernelmpc fit` depend on, and what the command prints."""

import hashlib
import json
import shlex
from pathlib import Path

from kernelmpc.core.errors import KernelMpcError, ProblemError
from kernelmpc.core.files import read_json, sha256, write_text
from kernelmpc.run.report_tables import Cell, Table, labelled
from kernelmpc.run.settings import Settings, fingerprint

_LIBRARY = Path(__file__).parent.parent
_MPC_ONLY = {"__all__": {"weight", "rate_weight", "margin", "soft", "tolerance", "rate"}}


def _fit_key(settings: Settings, folder: Path) -> list[object]:
    """The logs, the plant and the fit's own source. The MPC's tuning is no part of it."""
    spec, problem = settings.spec, settings.file.path
    with settings.file.locating():
        if not spec.logs:
            raise ProblemError(("logs",), "fit needs this key, as in `logs: {files: [step.csv]}`")
        if problem.resolve() == (folder / "fitted.yaml").resolve():
            raise KernelMpcError(f"fit would overwrite {problem}. Fit the file that it came from")
        logs = [problem.parent / name for name in spec.logs.files]
        for index, path in enumerate(logs):
            if not path.is_file():
                raise ProblemError(("logs", "files", index), f"there is no file {path}")
    sections = dict.fromkeys(("states", "inputs", "outputs"), _MPC_ONLY)
    plant = {"plant", "parameters", "disturbances", "uncertain", "sensors", "logs", *sections}
    sources = sorted([*_LIBRARY.glob("identification/*.py"), *_LIBRARY.glob("model/*.py")])
    hashes = []
    for path in logs + sources:
        with path.open("rb") as file:
            hashes.append(hashlib.file_digest(file, "sha256").hexdigest())
    return [spec.model_dump(include=plant, exclude=sections), fingerprint(settings.model), hashes]


def write_mark(mark: Path, settings: Settings, folder: Path, *, text: bool) -> None:
    """Write a rule's settings, unless the file holds them already, so that its date tells.

    Args:
        text: whether the rule depends on the problem file's whole text too.
    """
    problem = settings.file.path
    parts = [
        *_fit_key(settings, folder),
        text and [sha256(problem.read_bytes()), settings.overrides],
    ]
    key = sha256(json.dumps([str(problem), *parts]))
    if not (mark.exists() and read_json(mark)["key"] == key):
        content = {"key": key, "problem": str(problem), "overrides": settings.overrides}
        write_text(mark, json.dumps(content))


def fit_summary(folder: Path, units: dict[str, str]) -> str:
    """The ranges, each log's error, the notices and the next step."""
    fit = read_json(folder / "fit.json")
    rows: list[list[Cell]] = [
        [
            labelled(name, units),
            f"{c['nominal']:g}",
            *("{:g} to {:g}".format(*c[k]) for k in ("range", "given")),
        ]
        for name, c in fit["constants"].items()
    ]
    lines = Table(["constant", "nominal", "range", "was"], rows).lines()
    for log, errors in fit["rms"].items():
        how = "predicted, since it is unstable," if log in fit["unstable"] else "simulated"
        lines.append(f"{log} is {how} within {errors_in_words(errors, units)}.")
    lines += fit["notices"]
    lines.append(f"The fit is drawn in {folder / 'fit.png'}.")
    if fit["explained"]:
        lines.append(f"Next: kernelmpc run {shlex.quote(str(folder / 'fitted.yaml'))}")
    return "\n".join(lines)


def errors_in_words(errors: dict[str, float], units: dict[str, str]) -> str:
    parts = (
        f"{rms:.2g} {units.get(name, '')}".strip() + f" in {name}" for name, rms in errors.items()
    )
    return f"{' and '.join(parts)} (rms)"
