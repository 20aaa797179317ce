"""The command's arguments, its jobs' processes, and the workflow as a module."""

import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import TINY, changed, kernelmpc, record, write

from kernelmpc import SNAKEFILE, KernelMpcError
from kernelmpc.run.cluster import failures_in
from kernelmpc.run.command import split_arguments
from kernelmpc.run.workers import run_script


@pytest.mark.parametrize(
    ("given", "problem", "passed_on"),
    [
        ("x.yaml --cores 1", "x.yaml", "--cores 1"),
        ("--cores 1 x.yaml compare", "x.yaml", "--cores 1 compare"),
        ("-n X.YML", "X.YML", "-n"),
        ("--config seed=1 x.yaml fmu -n", "x.yaml", "fmu --config seed=1 -n"),
        ("compare --cores 1 own.txt", "own.txt", "compare --cores 1"),
        ("--report own.txt", None, "--report own.txt"),
        ("--configfile x.yaml", None, "--configfile x.yaml"),
        ("--profile p.yaml x.yaml", "x.yaml", "--profile p.yaml"),
        ("--directory=there", "there/config.yaml", "--directory=there"),
        ("--config=a.b.c=1 seed=2 fmu", None, 'fmu --config a={"b":{"c":"1"}} seed=2'),
        ("-C a.b=[1,2] a.c=max(x,y)", None, '-C a={"b":["1","2"]} a={"c":"max(x,y)"}'),
        ("-d there x.yaml", "x.yaml", "-d there"),
    ],
)
def test_arguments_come_in_any_order(tmp_path, monkeypatch, given, problem, passed_on):
    monkeypatch.chdir(tmp_path)
    Path("there").mkdir()
    Path("there/config.yaml").touch()
    Path("own.txt").touch()
    assert split_arguments(given.split()) == (problem and Path(problem), passed_on.split())


def test_two_problem_files_are_refused():
    with pytest.raises(KernelMpcError, match=r"not a\.yaml and b\.yaml"):
        split_arguments(["a.yaml", "b.yaml"])


def run(folder, code):
    (folder / "job.py").write_text(code, encoding="utf-8")
    return not run_script(folder / "job.py", SimpleNamespace(threads=1), folder / "a.log").error


def test_jobs_share_a_process_until_one_fails_and_one_that_dies_is_named(tmp_path, capsys):
    assert run(tmp_path, "import json; json.mark = mark = 1; print('θ', end='')")
    assert run(tmp_path, "import json; assert json.mark and 'mark' not in globals()")
    assert not failures_in(tmp_path, 0)
    assert not run(tmp_path, "import absent")
    assert run(tmp_path, "import json; assert not hasattr(json, 'mark')")
    assert not run(tmp_path, "import os; print('last words'); os.kill(os.getpid(), 9)")
    assert "last words" in failures_in(tmp_path, 0)[0]
    said = capsys.readouterr().err
    for words in ("θ\n", "the process of job was killed", "No module named 'absent'"):
        assert words in said


def test_planning_a_run_solves_nothing_and_reads_utf16_as_check_does(tmp_path):
    cache, path = tmp_path / "cache", write(tmp_path, TINY)
    path.write_text(path.read_text(), encoding="utf-16")
    said = kernelmpc(tmp_path, "run", path, "--dry-run", KERNELMPC_CACHE=str(cache))
    assert "results/tiny/terminal.json" in said
    assert "Using workflow specific profile" not in said
    assert not list(cache.glob("*"))


def test_the_rule_graph_shows_the_loop_and_few_other_arrows(tmp_path):
    graph = kernelmpc(tmp_path, "run", write(tmp_path, TINY), "--rulegraph")
    names = dict(re.findall(r'(\d+)\[label = "(\w+)"', graph))
    arrows = {(names[a], names[b]) for a, b in re.findall(r"(\d+) -> (\d+)", graph)}
    assert {("refit", "verify"), ("verify", "select"), ("certify", "export")} < arrows
    assert len(arrows) < 1.5 * len(names)


def test_two_problems_as_modules_of_another_workflow(tmp_path):
    write(tmp_path, TINY, "tiny.yaml")
    (tmp_path / "Snakefile").write_text(f"""
import kernelmpc

module first:
    snakefile: kernelmpc.SNAKEFILE
    config: {{"problem": "tiny.yaml", "seed": 3}}
    prefix: "one"

use rule * from first as first_*

module second:
    snakefile: kernelmpc.SNAKEFILE
    config: {changed(TINY, sweep={"verify.risk": [0.2]})!r}
    prefix: "two"

use rule * from second as second_*

rule both:
    input: rules.first_all.input, "two/results/tiny/sweep.parquet"
""")
    command = [sys.executable, "-m", "snakemake", "--cores", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    one = record(tmp_path / "one/results/tiny/certificate.json")
    (two,) = map(record, tmp_path.glob("two/results/tiny/sweep/*/certificate.json"))
    assert (one["certified"], one["risk"], two["certified"], two["risk"]) == (True, 0.1, True, 0.2)
    assert (tmp_path / "one/results/tiny/export/tiny.c").exists()
    assert (tmp_path / "one/results/tiny/report.html").exists()
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("before", "default"), [("rule mine:\n  shell: 'true'", "mine"), ("", "k_all")]
)
def test_a_module_is_the_default_target_only_if_there_is_no_other(tmp_path, before, default):
    module = f"module k:\n  snakefile: {SNAKEFILE!r}\n  config: {TINY!r}\nuse rule * from k as k_*"
    (tmp_path / "Snakefile").write_text(f"{before}\n{module}\n")
    command = [sys.executable, "-m", "snakemake", "--dry-run"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert set(re.findall(r"rule (mine|k_all):", said)) == {default}
