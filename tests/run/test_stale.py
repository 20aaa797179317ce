"""No order of jobs leaves a certificate or an export that belongs to other settings."""

import pytest
from helpers import TINY, write

from kernelmpc.run.results_folder import left_from_before, outdated, write_settings
from kernelmpc.run.settings import STAGES

DELIVERED = {
    "design": ["certificate.json", "controller.json", "figures/law.png", "tables/points.csv"],
    "labels": ["export/tiny.c"],
    "figures": ["report.html"],
}


def stages_from(first):
    """A stage, and all that depend on it."""
    found = [first]
    for stage, (before, *_) in STAGES.items():
        found += [stage] * (before in found)
    return found


@pytest.mark.parametrize(("edited", "first_job"), [(a, b) for a in STAGES for b in stages_from(a)])
def test_whichever_job_comes_first_removes_what_is_stale(tmp_path, edited, first_job):
    old = {stage: {"key": "old"} for stage in STAGES}
    for stage in STAGES:
        write_settings(tmp_path, stage, old, tmp_path / "p.yaml")
    for name in (name for names in DELIVERED.values() for name in names):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    new = old | {stage: {"key": "new"} for stage in stages_from(edited)}
    assert outdated(tmp_path, new["design"]["key"]) == ("design" in stages_from(edited))

    write_settings(tmp_path, first_job, new, tmp_path / "p.yaml")
    for stage, names in DELIVERED.items():
        assert {(tmp_path / name).exists() for name in names} == {new[stage] == old[stage]}


def test_a_refusal_calls_only_the_files_own_results_the_old_files(tmp_path):
    results, own, other = tmp_path / "results", write(tmp_path, TINY), tmp_path / "other.yaml"
    write_settings(results / "tiny", "design", {stage: {"key": "a"} for stage in STAGES}, own)
    (results / "tiny/certificate.json").touch()
    for text, of_own, of_other in (
        ("name: tiny", "old file's", "from an earlier run"),
        ("name: [", "old file's", None),
        ("name: new", None, None),
    ):
        for path, expected in ((own, of_own), (other, of_other)):
            path.write_text(text)
            said = left_from_before(results, path)
            assert expected in said if expected else not said
