"""Points, time and memory of whole runs.

python benchmarks/time_examples.py [EXAMPLE ...] [--seeds 0 1 2] [--config "verify={risk: 1e-3}"]
"""

import argparse
from itertools import product

from runs import EXAMPLES, header, row, run

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "examples", nargs="*", default=[p.stem for p in sorted(EXAMPLES.glob("*.yaml"))]
)
parser.add_argument("--seeds", type=int, nargs="+", default=[0])
parser.add_argument("--config", nargs="+", default=[], help="settings to change in every example")
options = parser.parse_args()
columns = "certified", "points", "attempts", "failed", "unsafe", "safety risk", "proof"
header("example", "seed", *columns, "seconds", "MB", "folder")
for example, seed in product(options.examples, options.seeds):
    outcome = run(example, "--config", f"seed={seed}", *options.config)
    record = outcome.certificate
    safety = record["safety"] or dict.fromkeys(("failures", "samples", "risk"), 0)
    row(
        example,
        seed,
        *(record[key] for key in columns[:3]),
        f"{record['failures']} of {record['samples']:,}",
        f"{safety['failures']} of {safety['samples']:,}",
        safety["risk"],
        record["proof"]["status"],
        round(outcome.seconds),
        round(outcome.megabytes),
        outcome.folder,
    )
