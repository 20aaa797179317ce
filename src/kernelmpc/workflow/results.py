"""Keeping the results folder truthful when settings change."""

import json
import shutil
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import read_json, write_text
from kernelmpc.spec.reader import ProblemFile

# What users take from the folder, by the stage whose settings it shows. Order matters: what
# vouches for a file goes before that file.
_DELIVERED = {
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


def settings_file(stage: str, key: str) -> str:
    return f"settings/{stage}-{key}.json"


def write_settings(folder: Path, stage: str, content: Mapping[str, dict[str, Any]]) -> None:
    """Write one stage's settings, after removing what any stage delivered under other settings.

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
        write_text(present[stage], json.dumps(content[stage], indent=1))


def outdated(folder: Path, design_key: str) -> bool:
    """Whether there is a certificate that other settings earned."""
    written = (folder / settings_file("design", design_key)).exists()
    return (folder / "certificate.json").exists() and not written


def left_from_before(results: Path, problem: Path) -> str:
    """What to add to the refusal of a problem file, if an earlier version of it has results."""
    file = ProblemFile(problem)
    file.find_lines()
    if isinstance(data := file.document.data, dict):
        folder = results / str(data.get("name") or problem.stem)
        found = folder in results.glob("*") and (folder / "certificate.json").exists()
    else:
        # The name cannot be read, so any of the results may be this file's.
        folder, found = results, problem.is_file() and any(results.glob("*/certificate.json"))
    return f"\nThe results in {folder}/ are the old file's, and say nothing of this one." * found


def current(path: Path, key: str) -> dict[str, Any] | None:
    """The record at `path`, unless it is missing, damaged, or left from other settings."""
    try:
        record = read_json(path)
    except KernelMpcError:
        return None
    return record if isinstance(record, dict) and record.get("key") == key else None
