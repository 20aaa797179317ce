"""Certify random plants, and hold each certificate against a simulation in plain SciPy.

python benchmarks/confirm_random.py [--first 0] [--count 50]
"""

import argparse
import importlib
import json
import sys

import yaml
from runs import ROOT, header, row, scratch, timed

sys.path.append(str(ROOT / "tests"))
confirm, plants = (importlib.import_module(name) for name in ("confirm", "random_plants"))

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--count", type=int, default=50)
parser.add_argument("--limit", type=float, default=300, help="seconds that a run may take")
options = parser.parse_args()

header("seed", "seconds", "points", "in SciPy", "contradicted", "folder")
for seed in range(options.first, options.first + options.count):
    file, folder = plants.random_problem(seed), scratch()
    (path := folder / "problem.yaml").write_text(yaml.safe_dump(file, sort_keys=False), "utf-8")
    results = folder / "results" / file["name"]
    arguments = ["run", str(path), "export", "--cores", "1"]
    done = timed(arguments, folder=folder, limit=options.limit)
    if done.status != 0:
        outcome = "out of time" if done.status is None else "not certified"
        row(seed, round(done.seconds), outcome, "-", "-", folder)
        continue
    points = json.loads((results / "certificate.json").read_bytes())["points"]
    found, figures = confirm.confirm(file, path, results)
    row(seed, round(done.seconds), points, figures, "; ".join(found) or "no", folder)
