"""report.html: one file that opens offline."""

import base64
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from kernelmpc.report.tables import cell, rows
from kernelmpc.report.words import verdict_in_words


def report_page(
    certificate: dict[str, Any],
    problem: str,
    figures: dict[str, bytes],
    tables: dict[str, pd.DataFrame],
) -> str:
    """`figures` holds PNG files."""
    templates = Environment(
        loader=PackageLoader("kernelmpc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {"cell": cell, "rows": rows}
    return templates.get_template("report.html.j2").render(
        c=certificate,
        verdict=verdict_in_words(certificate),
        problem=problem,
        figures={name: base64.b64encode(png).decode() for name, png in figures.items()},
        tables=tables,
    )
