"""All that a run prints of its certificate is true, and a sentence without a check is noticed."""

import ast
import html
import re
import shutil
from pathlib import Path

import pytest
from helpers import PROBLEMS, ROOT, kernelmpc, record
from sentences import CHECKS, Case, check_text, check_tracking, number

from kernelmpc.run.summary import summary_lines

# Of the other false claims, last_step is refused, and other_target is about `kernelmpc prove`.
FALSE_ONCE = ("curved_target", "delay_box", "hull_soft", "skip_band")
FILES = {name: PROBLEMS / f"false_claims/{name}.yaml" for name in FALSE_ONCE}
FILES |= {path.stem: path for path in [*PROBLEMS.glob("sentences/*"), PROBLEMS / "unpinned.yaml"]}
WITH_REPORT = ("rare", "sensed")
WORDING = [
    "run/summary.py",
    *(f"verify/{n}.py" for n in ("claim", "notices", "advice", "stress")),
]


def check_summary(case, lines):
    """The headlines, the rows and the notices are paragraphs of their own."""
    headlines, rows, notices = re.split(r"\n\n|\n$", "\n".join(lines))
    rows = rows.splitlines()
    table = [row for row in rows if row.startswith(" ")]
    check_tracking(case, [re.split(r"  +", row.strip()) for row in table])
    verdicts = {row[:11].strip(): row[11:22].strip() for row in rows}
    assert (verdicts["limits"] == "BROKEN") == case.unsafe.any() == ("known to break" in lines[0])
    texts = [headlines, notices, *(row[22:] for row in rows if row not in table)]
    return set().union(*(check_text(case, text) for text in texts))


def check_header(case):
    text = re.sub(r"\n \* +(- )?", " ", case.loop.header)
    claim = re.search(r" Claim (.+?)\n \*", text)[1]
    for said in (case.certificate["claim"], *case.certificate["notices"]):
        assert said.replace(" ", "") in text.replace(" ", "")
    return check_text(case, claim)


def check_report(case, lines):
    """The report repeats the summary and the claim. Its own figures are those of the faults."""
    page = (case.folder / "report.html").read_text("utf-8")
    text = " ".join(html.unescape(re.sub("<.+?>", " ", page)).split())
    assert all(" ".join(line.split()) in text for line in [*lines, case.certificate["claim"]])
    colour = re.search(r'class="summary" style="[^"]*(#\w+)', page)[1]
    assert (colour == "#17794a") == (not case.unsafe.any())
    table = page.partition("What the model lacks")[2].partition("</table>")[0]
    rows = [re.findall("<td>(.*?)</td>", html.unescape(row)) for row in table.split("<tr>")[2:]]
    assert (len(rows), "<th>bad runs: law</th><th>MPC</th>" in table) == (5, True)
    for fault, *cells in rows:
        *shares, name, law, mpc = map(number, cells)
        # The noise goes by a scale, which is 1 in `rare`.
        offsets = (None, None) if "noise" in fault and case.name != "rare" else (law, mpc)
        case.check_stress(fault, shares, name.split()[0], offsets)
    rest = page.partition("</section>")[2]
    paragraphs = re.findall("<p>(.+?)</p>", rest, re.S) + re.findall(r"<dd>(.+\.)</dd>", rest)
    return check_text(case, html.unescape(" ".join(paragraphs)))


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("name", FILES)
def test_every_printed_sentence_is_true(tmp_path, name):
    kernelmpc(
        tmp_path, "run", FILES[name], "all" if name in WITH_REPORT else "export", "--cores", 1
    )
    folder = tmp_path / "results" / name
    case = Case(FILES[name], folder, record(folder / "certificate.json"))
    lines = summary_lines(case.certificate)
    met = check_summary(case, lines) | check_header(case)
    met |= check_report(case, lines) if name in WITH_REPORT else set()
    assert {template for template, (*_, seen_in) in CHECKS.items() if seen_in == name} <= met


def texts_in(path):
    """The string constants of a Python file, without its docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    constants = (node for node in nodes if isinstance(node, ast.Constant))
    return [n.value for n in constants if isinstance(n.value, str) and id(n) not in docstrings]


def words(text):
    return " ".join(re.findall(r"[A-Za-z']+", text))


def test_no_wording_is_without_a_test():
    tests = Path(__file__).parent
    names = ("sentences.py", "test_sentences.py", "test_summary.py", "test_stress.py")
    tested = " | ".join(words(text) for name in names for text in texts_in(tests / name))
    phrases = [
        words(phrase)
        for name in WORDING
        for text in texts_in(ROOT / "src/kernelmpc" / name)
        for phrase in re.split(r"\. |\{\}", text)
    ]
    assert [phrase for phrase in phrases if phrase.count(" ") > 1 and phrase not in tested] == []
