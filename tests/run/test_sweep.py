"""A sweep shares what its keys do not touch, and survives its failures."""

import pandas as pd
from helpers import TINY, changed, kernelmpc, record, rewritten, stamps, write

from kernelmpc import load

PROBLEM = changed(TINY, mpc__terminal="ellipsoid", verify__proof="off")


def test_a_sweep(tmp_path):
    results = tmp_path / "results/tiny"

    def sweep(horizons, gaps):
        swept = {"mpc.horizon": horizons, "verify.cost_gap.relative": gaps}
        path = write(tmp_path, changed(PROBLEM, sweep=swept))
        said = kernelmpc(tmp_path, "run", path, "sweep", "--cores", "1")
        return pd.read_parquet(results / "sweep.parquet"), said

    # One step is too short to reach the terminal set, and none is no horizon.
    table, said = sweep([0, 1, 12], [0.02, 0.5])
    assert list(table["mpc.horizon"]) == [0, 0, 1, 1, 12, 12]
    assert list(table["certified"]) == [False] * 4 + [True] * 2
    assert "mpc.horizon: must be" in table["failure"][0]
    assert "infeasible" in table["failure"][2]
    assert "multiplies the chance of a false claim by 6" in table.attrs["note"] in said
    assert (results / "figures/sweep.png").exists()
    for _, row in table[4:].iterrows():
        certificate = record(tmp_path / row["folder"] / "certificate.json")
        assert certificate["allowance"]["relative"] == row["verify.cost_gap.relative"]
        assert load(tmp_path / row["folder"] / "controller.json").points == row["points"]
    assert sum(bool(log.read_text()) for log in results.rglob("simulate.log")) == 1

    before = stamps(results / "sweep")
    longer, _ = sweep([12, 1], [0.02, 0.5, 0.1])
    assert list(longer["certified"]) == [True] * 3 + [False] * 3
    touched = {name.partition("/")[0] for name in rewritten(results / "sweep", before)}
    assert not touched & {name.partition("/")[0] for name in before}
    assert [name.partition("-")[0] for name in touched] == ["design", "design"]
