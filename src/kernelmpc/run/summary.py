"""A certificate at a glance, for the terminal, the report and a notebook."""

import shutil
import sys
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kernelmpc.certify.certificate_file import Certificate, Stress
from kernelmpc.certify.claim import (
    allowance_in_words,
    breaches_in_words,
    counted,
    dead_times_in_words,
    soft_in_words,
    starts_in_words,
)
from kernelmpc.core.rounding import percent_down, percent_up, up
from kernelmpc.run.report_tables import Cell, Table, labelled

# A tone is the name of a terminal's colour.
GOOD, WARNING, BAD, PLAIN = "green", "yellow", "red", "default"
_REFERENCES = {
    "target": "target",
    "steady_state": "steady state",
    "mpc_rest": "MPC's rest",
    "mpc_run": "MPC's run",
}


@dataclass(frozen=True)
class Row:
    topic: str
    verdict: str
    tone: str
    sentences: list[str]
    table: Table | None = None


@dataclass(frozen=True)
class Summary:
    """The `tone` of the headlines is good only if no limit is known to break."""

    tone: str
    headlines: list[str]
    rows: list[Row]
    notices: list[str]


def _size(value: float | None, unit: str = "") -> str:
    return "inf" if value is None else f"{up(value, 2)} {unit}".rstrip()


def _share(share: float) -> str:
    return f"{100 * share:.0f} %"


def _test(c: Certificate) -> Row:
    sentences = [f"{c.failures:,} of {counted(c.samples, 'fresh run')} failed."]
    if c.failures:
        runs = [run for claim in c.claims for run in claim.get("failed_runs", [])]
        sentences.append("That is few enough for the claim.")
        if gaps := [run["excess"] for run in runs if run["requirement"] == "cost_gap"]:
            worst = _size(max(float(gap or "inf") for gap in gaps))
            sentences.append(
                f"{len(gaps):,} of them cost too much, by up to {worst} over the allowance."
            )
        sentences.append("Cost and settling are those of the rest.")
    return Row("test", "passed", GOOD, sentences)


def _limits(c: Certificate) -> Row:
    safety, missed = c.safety, False
    sentences = [f"{c.unsafe_failures:,} of those runs broke a limit or diverged."]
    if safety:
        # On a region, the starts are drawn from the whole initial set.
        feasible = "had a feasible start and " if c.starts == "feasible" else ""
        sentences = [
            f"{safety.failures:,} of {counted(safety.samples, 'further run')} {feasible}broke a "
            f"limit or diverged: the risk is at most {percent_up(safety.risk, 2)}."
        ]
        if missed := safety.risk > safety.aim:
            aim = percent_up(safety.aim)
            sentences.append(f"That misses the aim of {aim}: set verify.safety_risk to insist.")
    sentences += [broken.advice for broken in c.broken_limits.values()] + soft_in_words(c)
    if breaches_in_words(c):
        return Row("limits", "BROKEN", BAD, sentences)
    return Row("limits", "kept", WARNING if missed else GOOD, sentences)


def _cost(c: Certificate) -> Row:
    mean, worst = c.cost_gap.mean or 0, up(c.cost_gap.max or 0, 3)
    verb = "differs from" if c.scope == "hull" else "exceeds"
    text = f"Over {c.steps} steps it {verb} the MPC's by {mean:.3g} on average, {worst} at worst."
    if c.mpc_cost is not None:
        text += f" A run of the MPC costs about {float(f'{c.mpc_cost:.2g}'):g}."
    return Row("cost", "met", GOOD, [text, f"The allowance is {allowance_in_words(c.allowance)}."])


def _settling(c: Certificate) -> Row:
    if not (settling := c.settling):
        return Row("settling", "not asked", PLAIN, [f"The claim ends after {c.steps} steps."])
    name = max(settling.error, key=lambda name: settling.error[name] / settling.radius[name])
    first, unit = settling.steps - settling.hold + 1, c.units.get(name, "")
    text = (
        f"From step {first} to step {settling.steps}, {name} comes closest to its allowed error: "
        f"{_size(settling.error[name], unit)} of {_size(settling.radius[name], unit)}."
    )
    return Row("settling", "met", GOOD, [text])


def _tracking(c: Certificate) -> Row:
    times = {"at_steps": c.steps, "at_end": c.length} if c.settling else {"at_steps": c.steps}
    columns = [f"{who} at {step}" for step in times.values() for who in ("law", "MPC")]
    rows: list[list[Cell]] = []
    for name, output in c.tracking.items():
        errors = [getattr(who, time).median for time in times for who in (output.law, output.mpc)]
        sizes = map(_size, [output.scale, *errors])
        rows.append([labelled(name, c.units), _REFERENCES[output.reference], *sizes])
    text = f"The median error of {output.runs} runs, at these steps:"
    table = Table(["", "from", "scale", *columns], rows)
    return Row("tracking", "", PLAIN, [*dead_times_in_words(c), text], table)


def _proof(proof: Any) -> Row:
    if proof.status == "proved":
        text = "Every run of the discrete model from the initial set keeps all limits for ever."
        return Row("proof", "proved", GOOD, [text])
    sentences = [f"{proof.reason}."]
    if proof.share:
        share = percent_down(proof.share)
        sentences.append(f"Runs from {share} of the initial set keep all limits for ever.")
    verdict = "none" if proof.status == "not_applicable" else proof.status
    return Row("proof", verdict, BAD if verdict == "refuted" else PLAIN, sentences)


def _spoiled(c: Certificate, stress: Stress) -> Row:
    effects = []
    if stress.law.bad_share:
        shares = _share(stress.law.bad_share), _share(stress.mpc.bad_share)
        effects.append("{} of runs break a limit or diverge (MPC: {})".format(*shares))
    for name in stress.unsettled[:1]:
        sizes = (_size(who.offset[name], c.units.get(name, "")) for who in (stress.law, stress.mpc))
        effects.append("{} ends {} off (MPC: {})".format(name, *sizes))
    text = f"With {stress.fault}, {' and '.join(effects)}. {stress.advice}"
    return Row("stress", "fragile", WARNING, [text])


def _stress(c: Certificate) -> list[Row]:
    text = "No fault that was tried spoils the loop: delay, input gain, load or noise."
    rows = [_spoiled(c, stress) for stress in c.stress.values() if stress.advice]
    return rows or [Row("stress", "passed", GOOD, [text])]


def stress_table(c: Certificate) -> Table:
    """For each fault, the bad runs, and the offset of the output that the law leaves furthest."""
    rows: list[list[Cell]] = []
    for stress in c.stress.values():
        both, offsets = (stress.law, stress.mpc), stress.law.offset
        far = {
            n: (float("inf") if v is None else v) / c.tracking[n].scale for n, v in offsets.items()
        }
        name = max(stress.unsettled or far, key=far.__getitem__, default="")
        sizes = [_size(who.offset.get(name, 0)) for who in both]
        shares = [_share(who.bad_share) for who in both]
        rows.append([stress.fault, *shares, labelled(name, c.units), *sizes])
    return Table(["fault", "bad runs: law", "MPC", "largest offset", "law", "MPC"], rows)


def summarise(c: Certificate) -> Summary:
    points, notices = counted(c.points, "point"), list(c.notices)
    rows = [_tracking(c)] if c.tracking else []
    if c.failure:
        worst = f"With the best controller ({points}), {c.failure.text}."
        sentences = [worst, *([c.jump.text] if c.jump else []), c.failure.advice]
        rows.insert(0, Row(c.failure.requirement.replace("_", " "), "FAILED", BAD, sentences))
        return Summary(BAD, [f"Not certified: {c.failure.reason}."], rows, notices)

    if c.format_version == 1 and not c.compiled_code_ran:
        notices.append("Warning: there was no C compiler, so the compiled code was not what ran.")
    headline = (
        f"Certified: a controller of {points} fails in at most {percent_up(c.risk)} of runs from "
        f"{starts_in_words(c)}, with confidence {c.confidence!r}."
    )
    limits = _limits(c)
    rows = [_test(c), limits, _cost(c), _settling(c), *rows]
    rows += [_proof(c.proof)] if c.proof else []
    rows += _stress(c) if c.stress else []
    tone = GOOD if limits.tone == GOOD else WARNING
    return Summary(tone, [*breaches_in_words(c), headline], rows, notices)


def _lines(summary: Summary, width: int) -> list[list[tuple[str, str]]]:
    """Each line as pieces of text with their tones."""

    def wrap(text: str, room: int) -> list[str]:
        return textwrap.wrap(text, room, break_long_words=False, break_on_hyphens=False)

    lines = [[(line, summary.tone)] for text in summary.headlines for line in wrap(text, width)]
    lines.append([])
    for row in summary.rows:
        topic, verdict = f"{row.topic:<11}", f"{row.verdict:<11}"
        for text in wrap(" ".join(row.sentences), max(width - len(topic + verdict), 40)):
            lines.append([(topic, PLAIN), (verdict, row.tone), (text, PLAIN)])
            topic, verdict = " " * len(topic), " " * len(verdict)
        lines += (
            [[(topic + verdict + text, PLAIN)] for text in row.table.lines()] if row.table else []
        )
    lines.append([])
    for notice in summary.notices:
        tone = WARNING if notice.startswith("Warning") else PLAIN
        lines += [[(line, tone)] for line in wrap(notice, width)]
    return lines


def summary_lines(certificate: Mapping[str, Any]) -> list[str]:
    """The summary of a certificate of any format, as plain lines that are not wrapped."""
    lines = _lines(summarise(Certificate.model_validate(certificate)), sys.maxsize)
    return ["".join(text for text, _ in line) for line in lines]


def print_summary(certificate: Mapping[str, Any]) -> None:
    """Print it to standard error. On a terminal it is coloured and wrapped."""
    from rich.console import Console
    from rich.text import Text

    console = Console(stderr=True, soft_wrap=True, force_jupyter=False)
    width = min(shutil.get_terminal_size().columns, 120) if console.is_terminal else sys.maxsize
    for line in _lines(summarise(Certificate.model_validate(certificate)), width):
        console.print(Text.assemble(*line))
