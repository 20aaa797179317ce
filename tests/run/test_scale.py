"""Shards, clusters, kills and a missing compiler change no result."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import time

import pytest
from helpers import TINY, changed, command, kernelmpc, record, write

from kernelmpc import load

PROBLEM = changed(verify__scope="hull", verify__cost_gap={"absolute": 0.5})
CERTIFICATE = "results/small/certificate.json"


def outcome(folder):
    results = folder / "results/small"
    return (results / "controller.json").read_bytes(), record(results / "certificate.json")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    kernelmpc(folder, "run", write(folder, PROBLEM), CERTIFICATE, "--cores", "1")
    assert outcome(folder)[1]["certified"]
    return outcome(folder)


def cluster(folder, *variables):
    """Options for a scheduler that gives its jobs only what they need to find the library."""
    kept = [f"{n}={os.environ.get(n, '')}" for n in ("PATH", "PYTHONPATH", "KERNELMPC_CACHE")]
    job = shlex.join(["env", "-i", *kept, *variables, "bash"])
    (folder / "submit.sh").write_text(f'cat "$1" >> jobs\n{job} "$1" > /dev/null 2>&1\necho 1\n')
    return [
        *("--executor", "cluster-generic", "--cluster-generic-submit-cmd", "bash submit.sh"),
        *("--jobs", "4", "--seconds-between-status-checks", "1"),
    ]


def test_a_node_without_a_compiler_says_so_and_deletes_nothing(tmp_path):
    path = write(tmp_path, changed(TINY, name="small", shards=2))
    arguments = ["run", path, CERTIFICATE, *cluster(tmp_path, "CC=none")]
    said = kernelmpc(tmp_path, *arguments, status=1)
    assert "this node has no C compiler" in said
    assert "latency" not in said
    assert len(list(tmp_path.glob("results/small/settings/reach-*.json"))) == 1


def test_a_cluster_gets_no_small_jobs_unless_shards_ask_and_then_gives_the_same_bits(tmp_path):
    # Each job starts Snakemake anew, so this takes the problem with the fewest jobs.
    path = write(tmp_path, changed(TINY, name="small"), "it's $mine.yaml")
    kernelmpc(tmp_path, "run", path, CERTIFICATE, *cluster(tmp_path))
    assert not (tmp_path / "jobs").exists()
    here, again = outcome(tmp_path), ["--forcerun", "verify", "--config", "shards=2"]
    kernelmpc(tmp_path, "run", path, CERTIFICATE, *cluster(tmp_path), *again)
    submitted = re.findall(r'"rule": "(\w+)"', (tmp_path / "jobs").read_text())
    assert submitted == ["verify"]
    assert outcome(tmp_path) == here


def test_kills_and_a_failed_write_change_nothing(tmp_path, undisturbed):
    arguments = ["run", write(tmp_path, PROBLEM), CERTIFICATE, "--cores", "2"]
    results, said = tmp_path / "results/small", []
    for sign, after in (
        (signal.SIGKILL, "starts.parquet"),
        (signal.SIGINT, "rounds/0/fit.json"),
        (signal.SIGKILL, "logs/rounds/1/verify.log"),
    ):
        with subprocess.Popen(
            command(*arguments),
            cwd=tmp_path,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            # As in a job that a shell has put into the background.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN),
        ) as run:
            while run.poll() is None and not (results / after).exists():
                time.sleep(0.005)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(run.pid, sign)
            said.append(run.communicate()[1])
        assert run.returncode != 0
    assert ["This one resumes it" in text for text in said] == [False, True, True]
    assert said[1].endswith("The same command resumes this run.\n")
    assert "Traceback" not in said[1]
    assert "Error" not in said[1]
    with pytest.warns(UserWarning, match="not certified"):
        assert load(results / "controller.json").points == 0
    # A limit on the size of files is a full disk that root cannot get round.
    limited = subprocess.run(
        ["sh", "-c", 'ulimit -f 4; exec "$@"', "sh", *command(*arguments)],
        cwd=tmp_path,
        capture_output=True,
    )
    assert limited.returncode != 0
    assert not (results / "certificate.json").exists()
    kernelmpc(tmp_path, *arguments)
    assert outcome(tmp_path) == undisturbed


def test_without_a_compiler_it_certifies_and_says_what_ran(tmp_path):
    problem = changed(
        verify={"steps": 10, "risk": 0.5, "confidence": 0.9, "cost_gap": {"relative": 0.5}}
    )
    said = kernelmpc(
        tmp_path, "run", write(tmp_path, problem), "results/small/export/small.c", CC="none"
    )
    certificate = outcome(tmp_path)[1]
    assert said.count("much slower") == 1
    assert (certificate["certified"], certificate["compiled_code_ran"]) == (True, False)
    assert certificate["audit"]["solver"] == "fatrop"
    assert "small_control" in (tmp_path / "results/small/export/small.c").read_text()
