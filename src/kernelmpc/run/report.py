"""report.html, which is one file that opens offline, and its summary for a notebook."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from kernelmpc.certify.certificate_file import Certificate
from kernelmpc.certify.claim import coverage_in_words
from kernelmpc.core.controller import Controller
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.run.description import problem_tables
from kernelmpc.run.report_comparison import overview_table, stress_table, tracking_table
from kernelmpc.run.report_tables import Table, cell, speed_in
from kernelmpc.run.summary import summarise


def _render(template: str, **values: object) -> str:
    templates = Environment(
        loader=PackageLoader("kernelmpc.run"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {"cell": cell, "base64": lambda png: b64encode(png).decode()}
    return templates.get_template(template).render(**values)


def summary_html(certificate: Mapping[str, object], figures: dict[str, bytes], folder: Path) -> str:
    """The summary and some PNG files, as a notebook shows them."""
    summary = summarise(Certificate.model_validate(certificate), report=folder / "report.html")
    return _render("notebook.html.j2", summary=summary, figures=figures)


def report_page(
    problem: Problem,
    spec: DesignSpec,
    units: dict[str, str],
    controller: Controller,
    c: Certificate,
    figures: dict[str, bytes],
    tables: dict[str, Table],
    exported: Sequence[Path],
) -> str:
    """`figures` holds PNG files, and `exported` the C files, if the controller is certified."""
    compared = {
        "overview": overview_table(c, problem.model, speed_in(tables["timing"].texts())),
        "tracking": tracking_table(c),
        "stress": stress_table(c),
    }
    return _render(
        "report.html.j2",
        c=c,
        summary=summarise(c),
        units=units,
        coverage=coverage_in_words(c),
        figures=figures,
        tables=tables | compared,
        problem=problem_tables(problem, spec, units),
        source=CSource(problem, spec, controller.law),
        readings=controller.start().readings,
        files={path.name: path.read_text("utf-8") for path in exported},
    )
