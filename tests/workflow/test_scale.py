"""Shards, clusters, kills and a missing compiler change no result."""

import contextlib
import os
import random
import shlex
import signal
import subprocess
import time

import pytest
from helpers import TINY, changed, command, kernelmpc, record, write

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
    (folder / "submit.sh").write_text(f'{job} "$1" > /dev/null 2>&1\necho 1\n')
    return [
        *("--executor", "cluster-generic", "--cluster-generic-submit-cmd", "bash submit.sh"),
        *("--jobs", "4", "--seconds-between-status-checks", "1"),
    ]


def test_a_node_without_a_compiler_says_so_and_deletes_nothing(tmp_path):
    arguments = ["run", write(tmp_path, PROBLEM), CERTIFICATE, *cluster(tmp_path, "CC=none")]
    said = kernelmpc(tmp_path, *arguments, status=1)
    assert "this node has no C compiler" in said
    assert "latency" not in said
    assert len(list(tmp_path.glob("results/small/settings/reach-*.json"))) == 1


def test_the_same_seed_gives_the_same_bits_on_a_cluster_with_shards(tmp_path):
    # Each job starts Snakemake anew, so this takes the problem with the fewest jobs.
    problem, here = changed(TINY, name="small", verify__proof="off"), tmp_path / "here"
    here.mkdir()
    kernelmpc(here, "run", write(here, problem), CERTIFICATE, "--cores", "1")
    path = write(tmp_path, changed(problem, shards=2), "it's $mine.yaml")
    kernelmpc(tmp_path, "run", path, CERTIFICATE, *cluster(tmp_path))
    assert outcome(tmp_path) == outcome(here)
    assert len(list(tmp_path.glob("results/small/rounds/0/*/*/tally.parquet"))) == 2


def test_kills_and_a_failed_write_change_nothing(tmp_path, undisturbed):
    arguments = ["run", write(tmp_path, changed(PROBLEM, shards=3)), CERTIFICATE]
    results, rng = tmp_path / "results/small", random.Random(0)
    for sign, after in (
        (signal.SIGKILL, "starts.parquet"),
        (signal.SIGINT, "rounds/0/fit.json"),
        (signal.SIGKILL, "rounds/1/plan.json"),
    ):
        with subprocess.Popen(
            command(*arguments), cwd=tmp_path, stderr=subprocess.DEVNULL, start_new_session=True
        ) as run:
            while run.poll() is None and not (results / after).exists():
                time.sleep(0.02)
            time.sleep(rng.uniform(0, 0.8))
            with contextlib.suppress(ProcessLookupError):
                os.killpg(run.pid, sign)
        assert run.returncode != 0
        kernelmpc(tmp_path, *arguments, "--unlock")
    # A limit on the size of files is a full disk that root cannot get round.
    limited = subprocess.run(
        ["sh", "-c", 'ulimit -f 4; exec "$@"', "sh", *command(*arguments)],
        cwd=tmp_path,
        capture_output=True,
    )
    assert limited.returncode != 0
    assert not (results / "certificate.json").exists()
    kernelmpc(tmp_path, *arguments, "--unlock")
    assert "fresh samples for each claim, about" in kernelmpc(
        tmp_path, *arguments, "--forcerun", "plan_attempt"
    )
    assert outcome(tmp_path) == undisturbed
    assert len(list(results.glob("rounds/*/boxes/*/tally.parquet"))) >= 3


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
