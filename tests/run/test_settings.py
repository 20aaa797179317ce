"""A change alters the keys of exactly the stages that depend on it."""

import shutil

import pytest
from helpers import ROOT, changed, write

from kernelmpc.run import settings
from kernelmpc.run.settings import STAGES, Settings

ORDER = ["model", "reach", "candidates", "design", "labels", "figures"]


def keys(folder, **changes):
    found = Settings(write(folder, changed(**changes)), {}, ROOT / "scripts")
    return [found.key(stage) for stage in ORDER]


def stages_changed(before, after):
    return [stage for stage, a, b in zip(ORDER, before, after, strict=True) if a != b]


@pytest.mark.parametrize(
    ("changes", "first"),
    [
        ({"plant__ode__v": "sin(x) - 2*u"}, 0),
        ({"seed": 1}, 1),
        ({"design__candidates": "boxes"}, 2),
        ({"export__precision": "float32"}, 3),
        ({"states__x__unit": "rad"}, 4),
        ({"figures__dpi": 100}, 5),
        ({"shards": 5, "plant__substeps": 1}, 6),
    ],
)
def test_a_setting(tmp_path, changes, first):
    # So few runs that the hulls of `candidates: boxes` need no more of them.
    before, after = (keys(tmp_path, verify__risk=0.5, **edit) for edit in ({}, changes))
    assert stages_changed(before, after) == ORDER[first:]


def test_design_data_does_not_grow_with_a_lower_risk(tmp_path):
    before, after = keys(tmp_path, verify__risk=1e-2), keys(tmp_path, verify__risk=1e-5)
    assert stages_changed(before, after) == ORDER[3:]


@pytest.mark.parametrize(
    ("file", "first"),
    [
        ("mpc/lqr.py", 0),
        ("a_new_module.py", 0),
        ("simulation/simulate.py", 1),
        ("export/templates/controller.c.j2", 3),
        ("run/figure_style.py", 4),
        ("run/templates/report.css", 5),
        ("run/result.py", 6),
    ],
)
def test_an_edit_to_the_library(tmp_path, monkeypatch, file, first):
    library = shutil.copytree(ROOT / "src/kernelmpc", tmp_path / "library")
    monkeypatch.setattr(settings, "_LIBRARY", library)
    before = keys(tmp_path)
    with (library / file).open("a") as source:
        source.write("\n")
    assert stages_changed(before, keys(tmp_path)) == ORDER[first:]


def test_an_edit_to_a_python_model_or_to_what_it_reads(tmp_path):
    plant = {"dt": 0.2, "python": "model.py:f"}
    model = "def f(v):\n    return {'ode': [v['v'], v['x'] - float(open('gain').read())*v['u']]}\n"
    seen = set()
    for text, gain in ((model, "1"), (model + "# edited\n", "1"), (model, "2"), (model, "1")):
        (tmp_path / "model.py").write_text(text)
        (tmp_path / "gain").write_text(gain)
        seen.add(keys(tmp_path, plant=plant)[0])
    assert len(seen) == 3


def test_every_script_that_a_stage_names_exists():
    listed = {name for _, _, names in STAGES.values() for name in names.split()}
    assert listed <= {path.stem for path in (ROOT / "scripts").glob("*.py")}
