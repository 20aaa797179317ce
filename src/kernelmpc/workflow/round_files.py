"""The files of a round: its fit, its screening and the tallies of its attempt."""

from collections import Counter
from dataclasses import asdict, fields
from fractions import Fraction
from pathlib import Path

import numpy as np

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import read_json, write_json
from kernelmpc.base.tables import read_table
from kernelmpc.controller.api import Controller
from kernelmpc.controller.file import read_controller, save
from kernelmpc.controller.law import Law
from kernelmpc.design.interpolate import Fit
from kernelmpc.plant.model import Model
from kernelmpc.reach.boxes import Boxes
from kernelmpc.verify.attempt import Attempt
from kernelmpc.verify.judge import Failure
from kernelmpc.verify.screening import Screening
from kernelmpc.verify.tally import Kept, Statistics, Tally
from kernelmpc.workflow.artifacts import cases_from, write_cases, write_states


def read_law(path: Path) -> Law:
    return read_controller(path).law


def write_fit(path: Path, points: Path, name: str, model: Model, fit: Fit) -> None:
    write_states(points, model, fit.states, fit.labels)
    save(path, Controller(name, tuple(model.arguments), tuple(model.inputs), fit.law, False))


def read_fit(path: Path, points: Path) -> Fit:
    groups = read_table(points)[0]
    return Fit(read_law(path), groups["states"], groups["inputs"])


def write_screening(path: Path, screening: Screening) -> None:
    write_json(path, {"passed": screening.passed, **asdict(screening)})


def read_screening(path: Path) -> Screening:
    document = read_json(path)
    values = {field.name: document[field.name] for field in fields(Screening)}
    values = {key: np.inf if value is None else value for key, value in values.items()}
    values["failure"] = document["failure"] and Failure(**document["failure"])
    return Screening(**values)


def write_tally(path: Path, attempt: Attempt, tally: Tally) -> None:
    """The rows are the samples that failed or nearly did, and the rest is metadata."""
    statistics = tally.statistics and asdict(tally.statistics)
    if tally.statistics and statistics:
        # Exact sums, and counts that `asdict` would take for a list of pairs.
        statistics |= {key: str(statistics[key]) for key in ("gap_sum", "relative_sum")}
        statistics["counts"] = dict(tally.statistics.counts)
    failures = tally.kept
    reasons = [reason and asdict(reason) for reason in failures.reasons]
    write_cases(
        path,
        attempt.problem.model,
        failures.cases,
        sample=failures.samples,
        statistics=statistics,
        reasons=reasons,
        attempt=attempt.identity,
    )


def read_tallies(paths: list[Path], attempt: Attempt) -> Tally:
    """The merged tally of the shards of one claim."""
    return Tally.merged((_read_tally(path, attempt) for path in paths), attempt.allowed)


def _read_tally(path: Path, attempt: Attempt) -> Tally:
    groups, notes = read_table(path)
    if notes["attempt"] != attempt.identity:
        raise KernelMpcError(f"{path} belongs to another attempt. Delete it, and run again.")
    reasons = [reason and Failure(**reason) for reason in notes["reasons"]]
    if stored := notes["statistics"]:
        stored |= {key: Fraction(stored[key]) for key in ("gap_sum", "relative_sum")}
        stored |= {key: np.array(value) for key, value in stored.items() if type(value) is list}
        stored["worst_start"] = stored["worst_start"].tolist()
        stored["boxes"] = Boxes(*(np.array(stored["boxes"][side]) for side in ("low", "high")))
        stored["counts"] = Counter(stored["counts"])
    failures = Kept(groups["sample"], cases_from(groups), reasons)
    return Tally(stored and Statistics(**stored), failures)
