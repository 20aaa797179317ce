"""report.html, which is one file that opens offline, and its summary for a notebook."""

from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from kernelmpc.base.rounding import inward, percent_down, percent_up, up
from kernelmpc.controller.api import Controller
from kernelmpc.export.source import CSource
from kernelmpc.mpc.problem import Problem
from kernelmpc.report import problem_tables
from kernelmpc.report.tables import cell, rows
from kernelmpc.report.words import verdict_in_words
from kernelmpc.spec.schema import DesignSpec
from kernelmpc.verify.claim import (
    allowance_in_words,
    settling_in_words,
    soft_in_words,
    starts_in_words,
)

_FILTERS = (cell, rows, up, inward, percent_down, percent_up)
_WORDS = (allowance_in_words, settling_in_words, soft_in_words, starts_in_words)


def _render(template: str, certificate: dict[str, Any], **values: Any) -> str:
    templates = Environment(
        loader=PackageLoader("kernelmpc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {function.__name__: function for function in (*_FILTERS, *_WORDS)}
    templates.filters["base64"] = lambda png: b64encode(png).decode()
    verdict = verdict_in_words(certificate)
    return templates.get_template(template).render(c=certificate, verdict=verdict, **values)


def summary_html(certificate: dict[str, Any], figures: dict[str, bytes], folder: Path) -> str:
    """The verdict and some PNG files, as a notebook shows them."""
    return _render("summary.html.j2", certificate, figures=figures, folder=folder)


def report_page(
    problem: Problem,
    spec: DesignSpec,
    units: dict[str, str],
    controller: Controller,
    certificate: dict[str, Any],
    figures: dict[str, bytes],
    tables: dict[str, pd.DataFrame],
    exported: Sequence[Path],
) -> str:
    """`figures` holds PNG files, and `exported` the C files, if the controller is certified."""
    return _render(
        "report.html.j2",
        certificate,
        units=units,
        figures=figures,
        tables=tables,
        variables=problem_tables.variable_tables(problem, units),
        equations=problem_tables.equations(problem.model.spec),
        settings=problem_tables.settings(problem, spec),
        matrices=problem_tables.matrices(problem),
        source=CSource(problem, spec, controller.law),
        readings=controller.start().readings,
        files={path.name: path.read_text("utf-8") for path in exported},
    )
