"""report.html, which is one file that opens offline, and its summary for a notebook."""

from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from kernelmpc.certify.certificate_file import Certificate
from kernelmpc.certify.claim import coverage_in_words
from kernelmpc.core.controller import Controller
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.run.description import problem_tables
from kernelmpc.run.report_tables import Table, cell
from kernelmpc.run.summary import stress_table, summarise


def _render(template: str, c: Certificate, **values: Any) -> str:
    templates = Environment(
        loader=PackageLoader("kernelmpc.run"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {"cell": cell, "base64": lambda png: b64encode(png).decode()}
    return templates.get_template(template).render(c=c, summary=summarise(c), **values)


def summary_html(certificate: dict[str, Any], figures: dict[str, bytes], folder: Path) -> str:
    """The summary and some PNG files, as a notebook shows them."""
    record = Certificate.model_validate(certificate)
    return _render("notebook.html.j2", record, figures=figures, folder=folder)


def report_page(
    problem: Problem,
    spec: DesignSpec,
    units: dict[str, str],
    controller: Controller,
    certificate: dict[str, Any],
    figures: dict[str, bytes],
    tables: dict[str, Table],
    exported: Sequence[Path],
) -> str:
    """`figures` holds PNG files, and `exported` the C files, if the controller is certified."""
    record = Certificate.model_validate(certificate)
    return _render(
        "report.html.j2",
        record,
        units=units,
        coverage=coverage_in_words(record),
        figures=figures,
        tables=tables | {"stress": stress_table(record)},
        problem=problem_tables(problem, spec, units),
        source=CSource(problem, spec, controller.law),
        readings=controller.start().readings,
        files={path.name: path.read_text("utf-8") for path in exported},
    )
