"""How often `fit`'s ranges hold the truth, and what `replay` accepts.

python benchmarks/logs.py [--logs 200] [--rigs oven tanks pendulum] [--seed 0]
python benchmarks/logs.py --long FOLDER     writes a log of 100,000 rows and its problem file
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from kernelmpc.identification.fit import fit_logs
from kernelmpc.identification.membership import membership

sys.path.append(str(Path(__file__).parent.parent / "tests" / "identification"))
from made_up_logs import RIGS  # type: ignore[import-not-found]


def trial(name: str, seed: list[int], folder: Path) -> dict[str, object]:
    """Fit one log. Then replay another of that plant, and one whose gain has left its range."""
    rig, rng = RIGS[name], np.random.default_rng(seed)
    truth, (spec, model) = rig.truth(rng), rig.problem(folder)
    fit, _ = fit_logs(model, {"log": rig.log(folder, spec, model, rng, truth)})
    ranges = {constant: found.range for constant, found in fit.constants.items()}
    spec, model = rig.problem(folder, ranges)
    gain = next(iter(truth))
    moved = truth | {gain: rng.choice([0.75 * ranges[gain][0], 1.25 * ranges[gain][1]])}
    same, other = (membership(model, rig.log(folder, spec, model, rng, t)) for t in (truth, moved))
    return {
        "rig": name,
        "all held": all(low <= truth[c] <= high for c, (low, high) in ranges.items()),
        "explained": fit.explained,
        "accepted": same.holds,
        "noticed": not other.holds,
        "named": gain in other.moved,
        "widths": [(high - low) / truth[c] for c, (low, high) in ranges.items()],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=200)
    parser.add_argument("--rigs", nargs="+", default=list(RIGS), choices=RIGS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--long", type=Path)
    options = parser.parse_args()
    if folder := options.long:
        rig = RIGS["tanks"]
        folder.mkdir(parents=True, exist_ok=True)
        rig.log(folder, *rig.problem(folder), np.random.default_rng(0), rig.usual, rows=100_000)
        return
    with tempfile.TemporaryDirectory() as scratch:
        names = np.resize(options.rigs, options.logs)
        trials = [trial(name, [options.seed, i], Path(scratch)) for i, name in enumerate(names)]
    table = pd.DataFrame(trials).assign(logs=1)
    for name, rows in [*table.groupby("rig"), ("all", table)]:
        counts = ", ".join(f"{k} {n}" for k, n in rows.sum(numeric_only=True).items())
        print(f"{name}: {counts}, median width {np.median(np.concatenate(list(rows.widths))):.1%}")


if __name__ == "__main__":
    main()
