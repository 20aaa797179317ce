"""The outcome and the CPU time of the proof, repeated on finished result folders.

python benchmarks/proofs.py results/* [--budget 1e11] [--precision float32]

A law with rate limits, or with limits that a float cannot hold, leaves room only for the rounding
of the precision that it was designed for. Give the folder of a float32 run for those.
"""

import argparse
import time
from pathlib import Path

from runs import header, row

from kernelmpc.certify.prover import Prover, budget_of
from kernelmpc.core.controller_file import read_controller
from kernelmpc.core.rounding import percent_down
from kernelmpc.model.schema import Export
from kernelmpc.run.job import Job

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folders", nargs="+", type=Path)
parser.add_argument("--budget", type=float, help="in units of work; default: that of the run")
parser.add_argument("--precision", choices=["float64", "float32"], help="default: the run's")
options = parser.parse_args()
header("example", "precision", "points", "outcome", "share", "of feasible", "pieces", "CPU seconds")
for folder in options.folders:
    if not (folder / "controller.json").exists():
        continue
    files = {path.name.partition("-")[0]: path for path in folder.glob("settings/*.json")}
    files["terminal"] = folder / "terminal.json"
    job = Job(
        {
            "input": {name: str(path) for name, path in files.items()},
            "output": {},
            "wildcards": {},
            "overrides": {},
            "threads": 1,
        }
    )
    precision = options.precision or job.spec.export.precision
    spec = job.spec.model_copy(update={"export": Export(precision=precision)})
    law = read_controller(folder / "controller.json").law
    prover, began = Prover(job.problem, spec, law, job.reference.feasible), time.process_time()
    proof = prover.prove(options.budget or budget_of(spec))
    row(
        spec.name,
        precision,
        law.points,
        proof.status,
        percent_down(proof.share),
        "" if proof.share_of_feasible is None else percent_down(proof.share_of_feasible),
        len(proof.pieces),
        round(time.process_time() - began, 1),
    )
