"""The jobs say what they do and why they fail. Snakemake's own account would bury that."""

import logging
from dataclasses import dataclass

_PLANNING_EVENTS = ("run_info", "resources_info")
_PLANNING = ("Assuming unrestricted", "Building DAG", "Updating checkpoint", "Using shell")


@dataclass
class SnakemakeFilter:
    """Hides Snakemake's plan, all but its warnings once jobs run, and those too once one fails."""

    failed: list[str]
    running: bool = False

    def filter(self, record: logging.LogRecord) -> bool:
        if self.running:
            return record.levelno > logging.INFO and not self.failed
        planning = str(getattr(record, "event", "")) in _PLANNING_EVENTS
        return not (planning or str(record.msg).startswith(_PLANNING))
