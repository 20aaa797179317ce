"""The tutorials and the commissioning page, followed block by block."""

import re
import shlex
import subprocess
import sys

import pytest
from helpers import ROOT, kernelmpc

# The pages' own claims take many more runs than this one.
CLAIM = "risk=0.5", "confidence=0.5", "safety_risk=0.5", "proof=off"
LIGHTER = ["--cores", "1", "--config", *(f"verify.{setting}" for setting in CLAIM)]


def succeeds(command, folder):
    done = subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"


def follow(page, folder):
    """Save the page's files, run its commands, compile its C, and count the commands."""
    text, commands = (ROOT / "docs" / page).read_text("utf-8"), 0
    for prose, kind, block in re.findall(r"(.*?)```(\w+)\n(.*?)```", text, re.S):
        if asked := re.search(r"(Save this as|Add this to) `?([\w./]+\.\w+)", prose):
            with (folder / asked[2]).open("w" if "Save" in asked[1] else "a") as file:
                file.write(block)
        elif kind == "c":
            (folder / "snippet.c").write_text(block)
            succeeds("cc -Wall -Werror -c snippet.c -I results/*/export", folder)
        elif kind == "python":
            succeeds(shlex.join([sys.executable, "-c", block]), folder)
        for line in block.replace("\\\n", "").splitlines() if kind == "sh" else ():
            commands += 1
            if line.startswith("kernelmpc"):
                lighter = LIGHTER if line.startswith("kernelmpc run") else []
                kernelmpc(folder, *shlex.split(line, comments=True)[1:], *lighter)
            else:
                succeeds(line, folder)
    return commands


@pytest.mark.parametrize("pages", [["tutorial.md"], ["process-tutorial.md", "commissioning.md"]])
def test_the_pages_can_be_followed(tmp_path, pages):
    assert all(follow(page, tmp_path) for page in pages)
    assert len(list(tmp_path.glob("results/*/export/*_step.c"))) == 1
