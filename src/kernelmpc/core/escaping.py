"""Users' text, kept as text in CSV, LaTeX and figures. Jinja does the same for HTML."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

_LATEX = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A CSV file in which no text is taken for a formula by a spreadsheet."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [
            f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]", cell) else cell
            for cell in row
        ]
        for row in [header, *rows]
    )
    return out.getvalue()


def _latex_character(c: str) -> str:
    if c in _GREEK:
        letter = unicodedata.name(c).split()[-1].replace("LAMDA", "LAMBDA")
        return f"\\ensuremath{{\\{letter.capitalize() if c.isupper() else letter.lower()}}}"
    return _LATEX.get(c, c)


def latex(text: str) -> str:
    return "".join(map(_latex_character, text))


def figure_text(text: str) -> str:
    """Text that Matplotlib does not read as mathematics."""
    return text.replace("$", r"\$")


def file_stem(name: str) -> str:
    """A problem's name as the start of its exported files' names."""
    return re.sub(r"[^A-Za-z0-9_-]|^-", "_", name)
