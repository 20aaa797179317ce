"""What `kernelmpc fit` reruns and writes, and what `kernelmpc replay` answers."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import EXAMPLES, ROOT

from kernelmpc.core.errors import KernelMpcError
from kernelmpc.identification.fit import fit_logs
from kernelmpc.identification.fitted_file import fitted_text
from kernelmpc.identification.samples import read_samples
from kernelmpc.model.reading import read
from kernelmpc.run.fitting import write_mark
from kernelmpc.run.replay import replay
from kernelmpc.run.settings import Settings


@pytest.fixture
def problem(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES / "logs", tmp_path / "logs")
    monkeypatch.chdir(tmp_path)
    return Path(shutil.copy(EXAMPLES / "tclab_fit.yaml", "board.yaml"))


def test_a_fit_depends_on_the_logs_and_the_plant_and_not_on_the_tuning(problem):
    def mark_after(path, old, new):
        path.write_text(path.read_text().replace(old, new, 1))
        write_mark(Path("mark"), Settings(problem, {}, ROOT / "scripts"), Path(), text=False)
        return Path("mark").read_text()

    first = mark_after(problem, "", "")
    assert mark_after(problem, "rate_weight: 0.01", "rate_weight: 1") == first
    assert mark_after(problem, "horizon: 30", "horizon: 20") == first
    second = mark_after(problem, "mCp: 2", "mCp: 3")
    assert len({first, second, mark_after(Path("logs/tclab_b.csv"), "2.08", "2.07")}) == 3
    with pytest.raises(KernelMpcError, match=r"logs.files\[0\]: there is no file"):
        mark_after(problem, "tclab_a", "lost")
    problem = problem.rename("fitted.yaml")
    with pytest.raises(KernelMpcError, match="would overwrite"):
        mark_after(problem, "lost", "tclab_a")


def test_real_logs_give_a_file_that_notices_a_stronger_heater(problem, capsys):
    _, spec, model = read(problem)
    logs = {name: read_samples(Path(name), spec.logs, model) for name in spec.logs.files}
    fit, _ = fit_logs(model, logs)
    assert max(rms for errors in fit.rms.values() for rms in errors.values()) < 0.8

    fitted = Path("results/tclab_fit/fitted.yaml")
    fitted.parent.mkdir(parents=True)
    fitted.write_text(fitted_text(problem, spec, fit, fitted.parent))
    after = read(fitted)[1]
    assert (fitted.parent / after.logs.files[0]).samefile(spec.logs.files[0])
    assert after.uncertain["a1"].range == fit.constants["a1"].range

    log = pd.read_csv("logs/tclab_b.csv")
    log[" Heater 1 (%)"] /= 2
    log.to_csv("later.csv", index=False)
    assert not replay(fitted, Path("later.csv"))
    assert "a1 has moved to about 0.012" in capsys.readouterr().out


GRILL = """
plant:
  dt: 25
  ode: {T: (K*fire - h*(T - 20) - sigma*((T + 273)^4 - 293^4))/C}
uncertain:
  K: {range: [200, 3000]}
  C: {range: [1000, 10000]}
  h: {range: [0.05, 5]}
  sigma: {range: [1e-10, 1e-8]}
states: {T: {initial: [20, 110], target: 150}}
inputs: {fire: {bounds: [0, 1], delay: [25, 200]}}
mpc: {horizon: 24}
verify: {steps: 200}
logs: {files: [logs/pellet_grill.csv], columns: {fire: Q/100, T: temp_c}}
"""


def test_a_grill_that_never_settles_is_fitted_with_an_account_of_what_stays_open(problem):
    problem.write_text(GRILL)
    _, spec, model = read(problem)
    fit, _ = fit_logs(model, {"grill": read_samples(Path(spec.logs.files[0]), spec.logs, model)})
    assert fit.rms["grill"]["T"] < 2.5
    # Only the ratios to the heat capacity act, and the two losses look alike.
    assert len(fit.fixed) == 2
    assert "K" in fit.fixed["C"]
