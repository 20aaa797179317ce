"""The verdict: a certificate in at most ten lines, for the terminal, the report and a notebook."""

import csv
import shutil
import sys
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from kernelmpc.certify.certificate_file import Certificate
from kernelmpc.run import summary_words as words
from kernelmpc.run.report_tables import Speed, speed_in

# A tone is the name of a terminal's colour.
GOOD, WARNING, BAD, PLAIN = "green", "yellow", "red", "default"
_TOPIC_WIDTH, _WIDEST = 11, 160


@dataclass(frozen=True)
class Summary:
    """A headline, and one line for each topic. The `tone` is good only if there is no flaw."""

    tone: str
    headline: str
    rows: dict[str, str]


def summarise(c: Certificate, speed: Speed | None = None, report: Path | None = None) -> Summary:
    """The verdict.

    Args:
        speed: of the law and of the MPC, if it was measured.
        report: where the reader finds the rest. None in the report itself.
    """
    if c.failure:
        tone, headline = BAD, words.refusal(c.failure)
        rows = {
            "Worst run": words.worst_run(c, c.failure),
            "MPC": words.beside_mpc(c),
            "Design": words.design(c, c.failure),
        }
    else:
        flaws = words.flaws(c)
        tone, headline = WARNING if flaws else GOOD, words.approval(c, flaws)
        rows = {
            "Limits": words.limits(c),
            "Settling": words.settling(c),
            "Cost": words.cost(c),
            "Covers": words.coverage(c),
            "MPC": words.beside_mpc(c),
            "Relays": words.switching(c),
            "Processor": words.processor(c, speed),
            "Stress": words.stress(c),
        }
    rows["Next"] = words.next_step(c, report)
    return Summary(tone, headline, {topic: text for topic, text in rows.items() if text})


def _lines(certificate: Mapping[str, object], folder: Path | None, width: int) -> list[str]:
    report, speed = folder and folder / "report.html", None
    if folder and (timing := folder / "tables/timing.csv").exists():
        speed = speed_in(csv.reader(timing.read_text("utf-8").splitlines()))
    summary = summarise(Certificate.model_validate(certificate), speed, report)
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    lines = [wrapper.fill(summary.headline)]
    wrapper.subsequent_indent = " " * _TOPIC_WIDTH
    return lines + [wrapper.fill(t.ljust(_TOPIC_WIDTH) + text) for t, text in summary.rows.items()]


def summary_lines(certificate: Mapping[str, object], folder: Path | None = None) -> list[str]:
    """The verdict on a certificate of any format, as plain lines that are not wrapped.

    Args:
        folder: of the results, if the report and the timing are there.
    """
    return _lines(certificate, folder, sys.maxsize)


def print_summary(certificate: Mapping[str, object], folder: Path | None = None) -> None:
    """Print `summary_lines` to standard error. On a terminal they are coloured and wrapped."""
    from rich.console import Console
    from rich.text import Text

    console = Console(stderr=True, soft_wrap=True, force_jupyter=False)
    columns = min(shutil.get_terminal_size().columns, _WIDEST)
    headline, *rows = _lines(certificate, folder, columns if console.is_terminal else sys.maxsize)
    console.print(Text(headline, f"bold {summarise(Certificate.model_validate(certificate)).tone}"))
    for row in rows:
        console.print(Text.assemble((row[:_TOPIC_WIDTH], "bold"), row[_TOPIC_WIDTH:]))
