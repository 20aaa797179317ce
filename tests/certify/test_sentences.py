"""All that a run's verdict says is true in a simulation of our own."""

import html
import re
import shutil

import pytest
from helpers import PROBLEMS, kernelmpc, record
from sentences import Case, check_text, number

from kernelmpc.run.summary import summary_lines

# Of the other false claims, last_step is refused, and other_target is about `kernelmpc prove`.
FALSE_ONCE = ("curved_target", "delay_box", "hull_soft", "skip_band")
FILES = {name: PROBLEMS / f"false_claims/{name}.yaml" for name in FALSE_ONCE}
FILES |= {path.stem: path for path in [*PROBLEMS.glob("sentences/*"), PROBLEMS / "unpinned.yaml"]}
WITH_REPORT = ("rare", "sensed")


def check_report(case, lines):
    """The report opens with the verdict, and its table of faults is true."""
    page = (case.folder / "report.html").read_text("utf-8")
    opening = html.unescape(re.sub("<.+?>", " ", page.partition("</section>")[0]))
    opening = " ".join(opening.split())
    assert all(" ".join(line.split()) in opening for line in lines)
    table = page.partition("If the model is wrong")[2].partition("</table>")[0]
    rows = [re.findall("<td>(.*?)</td>", html.unescape(row)) for row in table.split("<tr>")[2:]]
    assert len(rows) == 5
    for fault, unsafe, _, offset in rows:
        shares = map(number, re.fullmatch(r"(.+) \((.+)\)", unsafe).groups())
        found = re.fullmatch(r"(\w+): (.+) \((.+)\)", offset)
        name, *offsets = map(number, found.groups()) if found else [None] * 3
        # The noise goes by a scale, which is 1 in `rare`.
        known = "noise" not in fault or case.name == "rare"
        case.check_stress(fault, shares, name, offsets if known else (None, None))


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("name", FILES)
def test_every_sentence_of_the_verdict_is_true(tmp_path, name):
    target = "all" if name in WITH_REPORT else "export"
    kernelmpc(tmp_path, "run", FILES[name], target, "--cores", 1)
    folder = tmp_path / "results" / name
    case = Case(FILES[name], folder, record(folder / "certificate.json"))
    headline, *rows, _ = lines = summary_lines(case.certificate)
    for text in (headline, *(row[11:] for row in rows)):
        check_text(case, text)
    if name in WITH_REPORT:
        check_report(case, lines)
