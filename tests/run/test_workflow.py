"""Runs of Snakemake: what a run leaves, and what a change reruns."""

import hashlib
import html
import re
import shutil
import subprocess
import sys
import zipfile

import fmpy
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, changed, kernelmpc, record, rewritten, stamps, write

from kernelmpc import load

CERTIFICATE = "results/small/certificate.json"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "with space"
    folder.mkdir()
    said = kernelmpc(folder, "run", write(folder, changed()).name)
    return folder, said


@pytest.fixture
def again(finished, tmp_path):
    """A copy of the finished run, and a function that runs it with changes."""
    folder = shutil.copytree(finished[0], tmp_path / "copy")

    def rerun(*arguments, status=0, **changes):
        before = stamps(folder / "results/small")
        # A second core would start a second worker, which loads the library again.
        arguments = write(folder, changed(**changes)).name, *arguments, "--cores", "1"
        said = kernelmpc(folder, "run", *arguments, status=status)
        return rewritten(folder / "results/small", before), said

    return folder / "results/small", rerun


def test_the_papers_case_study(tmp_path):
    snakemake = [sys.executable, "-m", "snakemake", "--snakefile", ROOT / "Snakefile"]
    subprocess.run(snakemake, cwd=tmp_path, check=True, capture_output=True)
    results = tmp_path / "results/pendulum"
    certificate = record(results / "certificate.json")
    assert (certificate["certified"], certificate["samples"]) == (True, 2455)
    assert certificate["points"] <= 10
    assert certificate["cost_gap"]["max"] <= 3.78
    assert np.abs(certificate["input_range"]).max() <= 5
    assert record(results / "terminal.json")["alpha"] == pytest.approx(87.7, abs=0.05)

    # The claim, checked on a plant written out here, against the reference costs on disk.
    controller, starts = (
        load(results / "controller.json"),
        pd.read_parquet(results / "references.parquet"),
    )
    x, cost = starts[["theta", "omega"]].to_numpy(), 0
    for _ in range(60):
        u = controller(x)[:, 0]
        cost += 10 * x[:, 0] ** 2 + x[:, 1] ** 2 + u**2
        x = x + 0.1 * np.c_[x[:, 1], np.sin(x[:, 0]) - u]
    assert np.abs(cost - starts["mpc_cost"]).max() <= 3.78


def test_a_run_says_what_it_does_and_leaves_its_results(finished):
    folder, said = finished
    results = folder / "results/small"
    certificate = record(results / "certificate.json")
    for words in (
        "Audit against IPOPT: passed",
        "Round 0",
        "Certified",
        "results/small/",
    ):
        assert words in said
    for key, file in (("controller", "controller.json"), ("c_source", "export/small.c")):
        assert (
            certificate["hashes"][key] == hashlib.sha256((results / file).read_bytes()).hexdigest()
        )
    lines = list(filter(None, said.splitlines()))
    assert len(set(lines)) == len(lines)
    assert not re.search("Job stats|DAG|profile|filesystem|shell", said)
    assert "Round 0" in (results / "logs/rounds/0/verify.log").read_text("utf-8")
    assert certificate["compiled_code_ran"]
    assert certificate["points"] == load(results / "controller.json").points > 0
    assert list(pd.read_parquet(results / "trajectories.parquet")) == ["run", "step", "x", "v", "u"]
    timing = pd.read_csv(results / "tables/timing.csv", index_col=0)
    assert timing.shape == (5, 3)
    assert timing.notna().all(axis=None)
    assert len(list((results / "figures").iterdir())) == 8
    assert not re.search(r'(src|href)="(?!data:)', (results / "report.html").read_text("utf-8"))
    build = "cc small.c small_selftest.c -lm -o ../t && ../t && rm ../t"
    assert subprocess.run(build, shell=True, cwd=results / "export").returncode == 0


def test_a_second_run_does_nothing_and_a_figure_setting_reruns_only_figures(again):
    results, rerun = again
    files, said = rerun()
    assert not files
    assert "Nothing to be done" in said and "Certified" in said
    original = (results / "figures/law.pdf").read_bytes()
    # Without Snakemake's records, too.
    shutil.rmtree(results.parent.parent / ".snakemake")
    files, _ = rerun(figures={"width": 5})
    assert "figures/law.pdf" in files
    assert "<figure" in (results / "report.html").read_text("utf-8")
    assert all(re.match("figures/|report.html|settings/figures|logs/", name) for name in files)
    assert (results / "figures/law.pdf").read_bytes() != original
    rerun("results/small/figures/law.pdf")
    assert (results / "figures/law.pdf").read_bytes() == original


def test_a_new_cost_gap_reruns_no_simulation_and_no_stale_round_counts(again):
    results, rerun = again
    # Without Snakemake's records, too.
    shutil.rmtree(results.parent.parent / ".snakemake")
    files, _ = rerun(CERTIFICATE, verify__cost_gap={"relative": 0.5})
    expected = "rounds/0/|proof|stress|paths|plants|scenarios|controller|certificate|logs/"
    assert not [n for n in files if not re.match(f"{expected}|settings/(design|labels)", n)]
    certificate = record(results / "certificate.json")
    assert (certificate["round"], certificate["points"]) == (0, 0)
    assert "clipped LQR" in certificate["notices"][0]
    assert not (results / "export").exists()


def test_an_uncertified_run_fails_explains_itself_and_leaves_no_export(again):
    results, rerun = again
    # Asking for the C code by name gets none either.
    for target, expected_files in (("all", True), ("export", False)):
        files, said = rerun(target, status=1, design__max_points=0)
        assert bool(files - {"logs/refuse.log"}) == expected_files
        assert "Not certified" in said and "max_points" in said
    assert record(results / "certificate.json")["certified"] is False
    with pytest.warns(UserWarning, match="not certified"):
        assert load(results / "controller.json").points == 0
    assert (results / "figures/law.png").exists()
    assert not (results / "export").exists()


def test_the_fmu_matches_the_test_vectors(again):
    results, rerun = again
    rerun("fmu")
    vectors = pd.read_csv(results / "export/small_vectors.csv")
    signals = vectors[["x", "v"]].set_index(0.2 * vectors.index.rename("time")).to_records()
    stop = 0.2 * len(vectors)
    run = fmpy.simulate_fmu(
        results / "export/small.fmu", stop_time=stop, output_interval=0.2, input=signals
    )
    np.testing.assert_allclose(run["u"][1:], vectors["u"], atol=1e-9)
    assert list(run["status"][1:]) == list(vectors["return_code"])


def test_the_report_states_what_is_covered_and_its_c_compiles(finished, tmp_path):
    results = finished[0] / "results/small"
    page = html.unescape((results / "report.html").read_text("utf-8"))
    certificate = record(results / "certificate.json")
    for words in ("dt = 0.2", "x in [-3.2, -2.8]", "u <= 5", *certificate["notices"]):
        assert words in page
    usage, header, *_ = re.findall("<pre>(.*?)</pre>", page, re.S)
    assert header == (results / "export/small.h").read_text("utf-8")
    (tmp_path / "usage.c").write_text(usage, encoding="utf-8")
    build = ["cc", "-Wall", "-Werror", "-c", "usage.c", "-I", results / "export"]
    subprocess.run(build, cwd=tmp_path, check=True)


def test_a_wrong_file_changes_nothing(again):
    files, said = again[1](status=1, mpc__horizon="ten")
    assert not files
    assert re.search(r"line \d+: mpc.horizon: unknown symbol 'ten'", said)
    assert "The results in results/small/ are the old file's" in said


def test_a_target_that_no_change_reaches_warns_of_the_old_certificate(again):
    files, said = again[1]("results/small/terminal.json", "--config", "verify.steps=21")
    assert not files
    assert "is an earlier one" in said


def test_a_weaker_plant_loses_its_certificate_even_if_the_run_stops_early(again, tmp_path):
    results, weaker = again[0], write(tmp_path, changed(inputs__u__bounds=[-4, 4]))
    kernelmpc(tmp_path, "run", "--directory", "copy", weaker.name, "results/small/terminal.json")
    assert not any((results / name).exists() for name in ("certificate.json", "export"))


def test_snakemakes_own_report_holds_the_figures_and_its_lint_finds_nothing(again):
    results, rerun = again
    assert "in a good condition" in rerun("--lint")[1]
    rerun("--report", "all.zip")
    with zipfile.ZipFile(results.parent.parent / "all.zip") as report:
        names = {name.rpartition("/")[2] for name in report.namelist()}
        assert b"kernelmpc replaces a nonlinear" in report.read("all/report.html")
    assert {"law.png", "trajectories.png", "certificate.json"} <= names


def test_an_infeasible_start_stops_the_run_before_the_design(again):
    files, said = again[1](status=1, mpc__horizon=2, mpc__terminal="ellipsoid")
    assert re.search(r"line \d+: mpc.horizon: the MPC is infeasible from the start x = ", said)
    assert not any(name.startswith("rounds") for name in files)
    assert not (again[0] / "certificate.json").exists()


def test_another_problem_shares_the_folder_and_its_text_stays_text(again):
    results, rerun = again
    odd = "=a*/<script>%_$"
    files, _ = rerun(
        name="=$x_% &'y",
        plant={"dt": 1, "next": {odd: f"0.9*`{odd}` + step"}},
        states={odd: {"initial": [1, 2], "unit": "$\\frac{</pre>"}},
        inputs={"step": {"bounds": [-0.2, 0.2]}},
        verify__cost_gap={"relative": 0.02},
    )
    assert not files
    other = results.parent / "=$x_% &'y"
    assert "<script" not in (other / "report.html").read_text("utf-8")
    assert (other / "tables/points.csv").read_text("utf-8").startswith("'=a*/")
    assert r"\%\_\$" in (other / "tables/points.tex").read_text("utf-8")
    assert list(pd.read_parquet(other / "trajectories.parquet")) == ["run", "step_", odd, "step"]
    build = "cc -Wall -Werror ./*.c -lm -o t && ./t"
    assert subprocess.run(build, shell=True, cwd=other / "export").returncode == 0


def test_the_benchmark_measures_the_problem_as_the_command_line_changes_it(tmp_path):
    path = write(tmp_path, changed(mpc__horizon=10, verify__steps=4))
    kernelmpc(tmp_path, "run", path, "benchmark", "--config", "name=other")
    assert "Nothing to be done" not in kernelmpc(
        tmp_path, "run", path, "--config", "name=other", "benchmark", "--dry-run"
    )
    measured = record(tmp_path / "results/other/benchmark.json")["other"]
    assert measured["input_error"] < 1e-6
    assert min(measured[key] for key in ("batch", "ipopt", "fatrop", "sqpmethod")) > 0


def test_compare(tmp_path):
    # Few and short runs, since the network is trained on every step of them.
    verify = {"steps": 8, "risk": 0.5, "confidence": 0.5, "cost_gap": {"relative": 0.002}}
    path = write(tmp_path, changed(compare={"points": 2}, verify=verify))
    kernelmpc(tmp_path, "run", path, "compare", "--cores", "1")
    results = tmp_path / "results/small"
    table = pd.read_csv(results / "tables/compare.csv").groupby("method", sort=False).last()
    assert list(table.index) == ["lqr", "random", "input_error", "paper", "tuned", "network"]
    assert table["failed_share"].idxmin() == "tuned"
    # Two states, three layers of 50 and one input.
    assert (
        table["numbers"]["network"] == 3 * 50 + 2 * 51 * 50 + 51 > 100 * table["numbers"]["tuned"]
    )
    assert table["gap_mean"]["network"] < table["gap_mean"]["lqr"]
    assert (results / "figures/compare.pdf").exists()
