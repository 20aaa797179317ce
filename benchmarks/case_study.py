"""The paper's figures for the pendulum beside ours, over ten seeds.

python benchmarks/case_study.py
"""

import json
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from runs import Outcome, header, row, run

SEEDS = range(10)


def certify(seed: int) -> Outcome:
    return run(
        "pendulum", "results/pendulum/certificate.json", "--cores", "1", "--config", f"seed={seed}"
    )


with ThreadPoolExecutor(2) as pool:
    outcomes = list(pool.map(certify, SEEDS))
records = [outcome.certificate for outcome in outcomes if outcome.certificate["certified"]]
# The paper's gaps and inputs are those of states in the controller's boxes.
boxes = [record["claims"][1] for record in records]
terminal = json.loads((outcomes[0].folder / "terminal.json").read_text())
(p11, p12), (_, p22) = terminal["P"]

header(
    "quantity",
    "paper",
    "seed 0",
    f"{len(records)} of {len(SEEDS)} seeds certify: least, median, most",
)
row("K", "3.85, 2.96", "{:.4f}, {:.4f}".format(*terminal["K"][0]), "the same")
row("P", "126.89, 50.72, 38.00", f"{p11:.3f}, {p12:.3f}, {p22:.3f}", "the same")
row("α", "87.7", f"{terminal['alpha']:.3f}", "the same")
row("N_s", 2455, records[0]["samples"], "the same")
for name, paper, values in (
    ("points", 6, [record["points"] for record in records]),
    ("lowest input", -4.78, [claim["input_range"][0][0] for claim in boxes]),
    ("highest input", 2.89, [claim["input_range"][0][1] for claim in boxes]),
    ("absolute gap, max", 3.78, [claim["cost_gap"]["max"] for claim in boxes]),
    ("absolute gap, mean", 0.62, [claim["cost_gap"]["mean"] for claim in boxes]),
    ("relative gap, max", 0.61, [claim["relative_gap"]["max"] for claim in boxes]),
    ("relative gap, mean", 0.006, [claim["relative_gap"]["mean"] for claim in boxes]),
):
    row(name, paper, values[0], ", ".join(f"{f(values):.3g}" for f in (min, median, max)))
