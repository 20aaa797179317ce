"""Points, CPU seconds and memory of whole runs, each on one core with an empty cache.

python benchmarks/time_examples.py [EXAMPLE ...] [--seeds 0 1 2] [--config "verify={risk: 1e-3}"]
"""

import argparse
import json
from concurrent.futures import ThreadPoolExecutor
from itertools import product

from runs import EXAMPLES, header, problem_path, row, timed


def measure(example: str, seed: int) -> None:
    settings = ["--cores", "1", "--config", f"seed={seed}", *options.config]
    done = timed(["run", str(problem_path(example)), *settings], limit=options.limit)
    cells: list[object] = ["no verdict", *"-----"]
    for path in done.folder.glob("results/*/certificate.json"):
        record = json.loads(path.read_bytes())
        safety = record["safety"] or dict.fromkeys(("failures", "samples"), 0)
        gap = record["allowance"]
        cells = [
            record["certified"],
            record["points"],
            f"{100 * gap['relative']:.3g} % + {gap['absolute']:.3g}",
            f"{record['failures']} of {record['samples']:,}",
            f"{safety['failures']} of {safety['samples']:,}",
            record["proof"]["status"],
        ]
    row(example, seed, *cells, round(done.cpu), round(done.megabytes), done.folder)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "examples", nargs="*", default=[p.stem for p in sorted(EXAMPLES.glob("*.yaml"))]
)
parser.add_argument("--seeds", type=int, nargs="+", default=[0])
parser.add_argument("--config", nargs="+", default=[], help="settings to change in every example")
parser.add_argument("--jobs", type=int, default=2, help="how many runs go on at once")
parser.add_argument("--limit", type=float, default=600, help="seconds that a run may take")
options = parser.parse_args()
columns = "certified", "points", "allowance", "failed", "unsafe", "proof"
header("example", "seed", *columns, "CPU s", "MB", "folder")
with ThreadPoolExecutor(options.jobs) as pool:
    jobs = [pool.submit(measure, *job) for job in product(options.examples, options.seeds)]
for job in jobs:
    job.result()
