"""`kernelmpc check` and `kernelmpc simulate`, which need no Snakemake."""

import json
import re
import sys
from pathlib import Path

import pytest
from helpers import PROBLEMS, ROOT, TINY, changed, write

from kernelmpc import KernelMpcError, cli
from kernelmpc.mpc.checks import check
from kernelmpc.run import surveyed
from kernelmpc.run.settings import Settings


@pytest.fixture
def kernelmpc(tmp_path, monkeypatch, capsys):
    """The command, in this process."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["kernelmpc", *map(str, arguments)])
        found = cli.main()
        said = "".join(capsys.readouterr())
        assert found == status, said
        return said

    return run


def test_check_leaves_its_survey_to_the_run(kernelmpc, tmp_path, monkeypatch):
    path = write(tmp_path, TINY)
    assert "The file is valid." in kernelmpc("check", path)

    def survey(*_, **__):
        raise LookupError

    def of_a_run(**overrides):
        reach = Settings(path, overrides, ROOT / "scripts")["reach"]
        return surveyed.surveyed(surveyed.reference_for(check(path).problem, reach), reach)

    monkeypatch.setattr(surveyed, "survey", survey)
    assert of_a_run().share == 1
    for other in ({"seed": 1}, {"verify": {"steps": 21}}, {"mpc": {"horizon": 11}}):
        with pytest.raises(LookupError):
            of_a_run(**other)


def test_simulate_draws_an_mpc_that_check_refuses(kernelmpc):
    assert "Error" in kernelmpc("check", PROBLEMS / "runaway.yaml", status=1)
    assert "results/runaway/simulate.png" in kernelmpc("simulate", PROBLEMS / "runaway.yaml")
    assert Path("results/runaway/simulate.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_writes_where_it_is_told_and_warns_of_an_old_certificate(kernelmpc, tmp_path):
    path = write(tmp_path, TINY)
    Path("results/tiny").mkdir(parents=True)
    Path("results/tiny/certificate.json").touch()
    assert "is an earlier one" in kernelmpc("simulate", path, "-o", "a b/mpc.pdf")
    assert Path("a b/mpc.pdf").read_bytes().startswith(b"%PDF")
    assert "--output must end in" in kernelmpc("simulate", path, "-o", "mpc.doc", status=1)
    write(tmp_path, changed(TINY, mpc__horizon=0))
    assert re.search(r"line \d+: mpc.horizon", kernelmpc("simulate", path, status=1))


def test_a_proof_that_cannot_be_had_is_refused_at_once(kernelmpc, tmp_path):
    path = write(tmp_path, changed(TINY, sensors={"y": {"expr": "x"}}, verify__proof="required"))
    assert re.search(r"line \d+: verify.proof: a proof is", kernelmpc("check", path, status=1))
    # The Snakefile reads its problem in this way.
    with pytest.raises(KernelMpcError, match="a proof is required"):
        Settings(path, {}, ROOT / "scripts")


def test_the_schema_is_json_that_describes_the_keys(kernelmpc):
    assert json.loads(kernelmpc("schema"))["properties"]["mpc"]
