"""Points, time and memory of whole runs.

python benchmarks/time_examples.py [EXAMPLE ...] [--config 'export={precision: float32}']
"""

import argparse

from runs import EXAMPLES, header, row, run

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "examples", nargs="*", default=[p.stem for p in sorted(EXAMPLES.glob("*.yaml"))]
)
parser.add_argument("--config", nargs="+", default=[], help="settings to change in every example")
options = parser.parse_args()
header(
    "example",
    "certified",
    "points",
    "attempts",
    "samples",
    "worst gap",
    "worst relative gap",
    "seconds",
    "MB",
    "folder",
)
for example in options.examples:
    outcome = run(example, "--config", *options.config)
    record = outcome.certificate
    relative = max((claim["relative_gap"]["max"] for claim in record["claims"]), default=None)
    facts = [record[key] for key in ("certified", "points", "attempts", "samples")]
    row(
        example,
        *facts,
        record["cost_gap"]["max"],
        relative,
        round(outcome.seconds),
        round(outcome.megabytes),
        outcome.folder,
    )
