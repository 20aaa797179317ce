"""Keeping the results folder truthful when settings change."""

import json
import os
import shutil
import threading
from collections.abc import Mapping
from pathlib import Path

from pydantic import JsonValue

from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import read_json, replacing, write_text
from kernelmpc.core.progress import say
from kernelmpc.model.reader import ProblemFile
from kernelmpc.run.settings import Slice, lineage

# What users take from the folder, by the stage whose settings it shows. Order matters: what
# vouches for a file goes before that file.
_DELIVERED = {
    "sweep": ["sweep.*", "figures/sweep.*", "tables/sweep.*"],
    "figures": ["report.html"],
    "labels": ["export"],
    "design": [
        "certificate.json",
        "controller.json",
        "timing.parquet",
        "proof.parquet",
        *("figures/*.pdf", "figures/*.png", "tables/*.csv", "tables/*.tex"),
    ],
}
# Names the problem file whose design the folder holds.
_SOURCE = "settings/design-source.txt"
_changing_settings = threading.Lock()


def _remove(folder: Path, *patterns: str) -> None:
    for path in [path for pattern in patterns for path in folder.glob(pattern)]:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


def retract(folder: Path) -> None:
    """Remove what vouches for an earlier controller, and then that controller."""
    _remove(folder, "report.html", "export", "certificate.json", "controller.json")


def leave_uncertified(fit: Path, folder: Path) -> None:
    """Make a round's law the folder's controller. Its own file marks it as not certified."""
    if not (folder / "certificate.json").exists():
        with replacing(folder / "controller.json") as temporary:
            # With the date of the fit, it is older than the round's verdict, and so out of date.
            shutil.copy2(fit, temporary)


def uncertified_law(folder: Path) -> str:
    """What to say of the controller that a run has left without a certificate."""
    if (folder / "certificate.json").exists() or not (folder / "controller.json").exists():
        return ""
    return f"The best law so far is in {folder / 'controller.json'}, and is not certified. "


def settings_file(stage: str, key: str) -> str:
    return f"settings/{stage}-{key}.json"


def write_settings(folder: Path, stage: str, content: Mapping[str, Slice], problem: Path) -> None:
    """Write the settings up to a stage, after removing what any stage delivered under others.

    Every job of a changed stage waits for such a file. So whichever job comes first, and however
    the run ends, nothing new ever lies beside an old certificate.
    """
    with _changing_settings:
        present = {name: folder / settings_file(name, content[name]["key"]) for name in content}
        for name, patterns in _DELIVERED.items():
            if not present[name].exists():
                _remove(folder, *patterns)
        # With the old files gone, a return to the old settings is a change too.
        for old in set(folder.glob("settings/*.json")) - set(present.values()):
            old.unlink(missing_ok=True)
        if stage == "design":
            write_text(folder / _SOURCE, _source(problem, folder))
        write_text(present[stage], json.dumps({s: content[s] for s in lineage(stage)}, indent=1))


def outdated(folder: Path, design_key: str) -> bool:
    """Whether there is a certificate that other settings earned."""
    written = (folder / settings_file("design", design_key)).exists()
    return (folder / "certificate.json").exists() and not written


def warn_if_outdated(folder: Path, design_key: str) -> None:
    """A dry run, or a target that no changed setting reaches, leaves the results as they were."""
    if outdated(folder, design_key):
        say(f"The certificate in {folder}/ is an earlier one, not that of these settings.")


def _source(problem: Path, folder: Path) -> str:
    """Relative, so that it stays true when a project is moved."""
    return json.dumps(os.path.relpath(problem.resolve(), folder.resolve()))


def left_from_before(results: Path, problem: Path) -> str:
    """What to add to the refusal of a problem file, if some results might be taken for its own."""
    file = ProblemFile(problem)
    file.find_lines()
    data = file.document.data
    name = str(data.get("name") or problem.stem) if isinstance(data, dict) else None
    for folder in sorted(path.parent for path in results.glob("*/certificate.json")):
        record = folder / _SOURCE
        same_file = record.is_file() and record.read_text("utf-8") == _source(problem, folder)
        if same_file and name in (None, folder.name):
            return f"\nThe results in {folder}/ are the old file's, and say nothing of this one."
        if name == folder.name:
            return (
                f"\nThe results in {folder}/ are from an earlier run, and say nothing of this file."
            )
    return ""


def current(path: Path, key: str) -> dict[str, JsonValue] | None:
    """The record at `path`, unless it is missing, damaged, or left from other settings."""
    try:
        record = read_json(path)
    except KernelMpcError:
        return None
    return record if isinstance(record, dict) and record.get("key") == key else None
