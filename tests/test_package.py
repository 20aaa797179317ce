import os
import re
import subprocess
import sys
import tomllib
import zipfile

import nbformat
import yaml
from helpers import EXAMPLES, ROOT, changed, kernelmpc, write

from kernelmpc import __version__
from kernelmpc.model import schema as spec
from kernelmpc.model.reading import read
from kernelmpc.model.scores import SCORES

DEPENDENCIES = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]


def test_the_conda_environment_and_the_pins_follow_pyproject():
    pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"][-1]["pip"]
    assert pip == [*DEPENDENCIES, "--editable ."]
    pins = (ROOT / "constraints.txt").read_text().lower()
    assert all(f"\n{name.partition('>')[0]}==" in pins for name in DEPENDENCIES)


def test_config_is_the_pendulum_example():
    assert (ROOT / "config.yaml").read_bytes() == (EXAMPLES / "pendulum.yaml").read_bytes()


def test_the_reference_documents_every_key():
    words = set(
        re.findall(
            r"\w+",
            " ".join(re.findall("`(.+?)`", (ROOT / "docs/problem-file.md").read_text("utf-8"))),
        )
    )
    sections = [
        v for v in vars(spec).values() if isinstance(v, type) and issubclass(v, spec.Section)
    ]
    assert {key for section in sections for key in section.model_fields} <= words
    assert all(score in (ROOT / "docs/problem-file.md").read_text("utf-8") for score in SCORES)


def test_init_and_check(tmp_path):
    assert __version__ in kernelmpc(tmp_path, "--version")
    assert re.search(r"Snakemake.*fmu", kernelmpc(tmp_path, "run", "--help"), re.S)
    assert "Did you mean 'reactor'" in kernelmpc(tmp_path, "init", "reacter", status=1)
    kernelmpc(tmp_path, "init", "klatt_engell")
    assert "F_prev" in read(tmp_path / "klatt_engell.yaml")[2].arguments
    (tmp_path / "klatt_engell.yaml").write_text("mine")
    assert "exists already" in kernelmpc(tmp_path, "init", "klatt_engell", status=1)
    assert (tmp_path / "klatt_engell.yaml").read_text() == "mine"
    for verb in ("check", "fit"):
        assert "absent.yaml: cannot be read" in kernelmpc(tmp_path, verb, "absent.yaml", status=1)


def test_a_terminal_without_unicode(tmp_path):
    path = write(tmp_path, changed(states__x__unit="µm"))
    assert r"\xb5m" in kernelmpc(tmp_path, "check", path, PYTHONIOENCODING="ascii")


def test_the_notebook_runs_from_the_wheel(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site = tmp_path / "site packages"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert (site / "kernelmpc/py.typed").exists()
    path = {"PYTHONPATH": os.fspath(site), "COLUMNS": "500"}
    assert "site packages/kernelmpc/bundle" in kernelmpc(tmp_path, "run", "--help", **path)
    kernelmpc(tmp_path, "init", "do_mpc", **path)

    notebook = nbformat.read(tmp_path / "do_mpc.ipynb", 4)
    nbformat.validate(notebook)
    cells = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    assert len("\n".join(cells[1:]).splitlines()) < 30
    checks = """
assert "site packages" in kernelmpc.__file__ and result.certified
assert axes[0].lines and abs(run["angle"].iloc[-1] - 1) < 0.01
assert abs(mpc.u0["torque"] - result.controller([0.4, 0.5, 0])) < 0.5
"""
    command = [sys.executable, "-c", "\n".join([*cells, checks])]
    environment = os.environ | path | {"MPLBACKEND": "agg"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "arm_control" in (tmp_path / "results/arm/export/arm.h").read_text()
