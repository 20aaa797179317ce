"""report.html: one file that opens offline."""

from base64 import b64encode
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from kernelmpc.report.tables import cell, rows
from kernelmpc.report.words import verdict_in_words


def _render(template: str, certificate: dict[str, Any], **values: Any) -> str:
    templates = Environment(
        loader=PackageLoader("kernelmpc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {"cell": cell, "rows": rows, "base64": lambda png: b64encode(png).decode()}
    verdict = verdict_in_words(certificate)
    return templates.get_template(template).render(c=certificate, verdict=verdict, **values)


def summary_html(certificate: dict[str, Any], figures: dict[str, bytes], folder: Path) -> str:
    """The verdict and some PNG files, as a notebook shows them."""
    return _render("summary.html.j2", certificate, figures=figures, folder=folder)


def report_page(
    certificate: dict[str, Any],
    problem: str,
    figures: dict[str, bytes],
    tables: dict[str, pd.DataFrame],
) -> str:
    """`figures` holds PNG files."""
    return _render("report.html.j2", certificate, problem=problem, figures=figures, tables=tables)
