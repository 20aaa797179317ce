"""Keeping the results folder truthful when settings change."""

import shutil
from pathlib import Path
from typing import Any

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import read_json


def retract(folder: Path) -> None:
    """Remove what vouches for an earlier controller, and then that controller."""
    (folder / "report.html").unlink(missing_ok=True)
    if (folder / "export").exists():
        shutil.rmtree(folder / "export")
    for name in ("certificate.json", "controller.json"):
        (folder / name).unlink(missing_ok=True)


def current(path: Path, key: str) -> dict[str, Any] | None:
    """The record at `path`, unless it is missing, damaged, or left from other settings."""
    try:
        record = read_json(path)
    except KernelMpcError:
        return None
    return record if isinstance(record, dict) and record.get("key") == key else None
