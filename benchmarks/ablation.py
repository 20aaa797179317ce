"""What each of the design's heuristics is worth: the same plants and seeds, with and without it.

python benchmarks/ablation.py [PLANT ...] [--seeds 0 1] [--without metric pursuit]

Each design runs on one core, through the loop that the workflow calls. CPU time covers its rounds
and attempts, but not the MPC's runs before them or the compiler. A design that is not certified
within the time limit counts with the law that it has then.
"""

import argparse
import os
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from runs import header, problem_path, row

from kernelmpc.core.law import Law
from kernelmpc.design.collect import collect
from kernelmpc.design.data import DesignData
from kernelmpc.design.heuristics import Heuristics
from kernelmpc.design.loop import design
from kernelmpc.design.losses import excess_of
from kernelmpc.mpc.checks import check
from kernelmpc.run.examiner import examiner
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.requirements import DIVERGENCE
from kernelmpc.simulation.sampling import Stream

PLANTS = (
    "ballbeam cartpole_region chen_allgower_region pmsm cartpole_short crane heading levitator "
    "masses_region reactor_region servo_steps unicycle_both_sides"
)
# For each heuristic, the value that takes it out.
WITHOUT: dict[str, Any] = {
    "tolerance": 0,
    "runs_per_point": 0,
    "overfit": 1e9,
    "free_share": 1,
    "safety_room": 0,
    "safety_weight": 1,
    "ceiling": 1e9,
    "steepest": 1e9,
    "near": 0,
    "metric": False,
    "local_weight": 0,
    "pursuit": False,
    "restarts": False,
    "finalists": 1,
    "hardenings": 0,
}
UNSEEN = 30_000


@dataclass(frozen=True)
class Result:
    certified: bool
    points: int
    unsafe: int
    seconds: float


def unsafe_runs(data: DesignData, law: Law) -> int:
    """How many unseen starts count for the claim, and break a limit or diverge under the law."""
    stream, rows = Stream(data.spec.seed).child("ablation"), range(UNSEEN)
    starts, unknowns = data.reference.uniform(stream, rows), data.reference.unknowns(stream, rows)
    cases = Cases.searched(data.problem, starts, unknowns)
    lost = excess_of(data, law, cases)[:, DIVERGENCE:].max(1) > 0
    return int(np.sum(data.reference.counts(starts[lost])))


def designed(data: DesignData, limit: float) -> Result:
    began = time.process_time()
    for state in design(data, examiner(data)):
        law, certified = state.fit.law, bool(state.rounds[-1].claims)
        if (seconds := time.process_time() - began) > limit:
            break
    return Result(certified, law.points, unsafe_runs(data, law), seconds)


def variants(plant: str, seed: int, names: list[str], limit: float) -> dict[str, Result]:
    checked, results = check(problem_path(plant)), {}
    # A lower confidence and no proof leave the fit as it is, and spare most of the testing.
    verify = checked.spec.verify.model_copy(update={"confidence": 0.99, "proof": "off"})
    spec = checked.spec.model_copy(update={"seed": seed, "verify": verify})
    data = collect(checked.problem, spec)
    for name in ["nothing", *names]:
        changes = {name: WITHOUT[name]} if name in WITHOUT else {}
        results[name] = designed(replace(data, heuristics=Heuristics(**changes)), limit)
        print(f"{plant}, seed {seed}, without {name}: {results[name]}", flush=True)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("plants", nargs="*", default=PLANTS.split())
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--without", nargs="*", choices=WITHOUT, default=list(WITHOUT))
    parser.add_argument("--limit", type=float, default=12, help="CPU seconds for each design")
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        jobs = [
            pool.submit(variants, plant, seed, options.without, options.limit)
            for plant, seed in product(options.plants, options.seeds)
        ]
        found = [job.result() for job in jobs]
    header("without", "certified", "points", "unsafe runs", "CPU seconds", "time, geometric mean")
    for name in found[0]:
        results = [each[name] for each in found]
        ratios = [each[name].seconds / each["nothing"].seconds for each in found]
        row(
            name,
            f"{sum(result.certified for result in results)} of {len(results)}",
            sum(result.points for result in results),
            sum(result.unsafe for result in results),
            round(sum(result.seconds for result in results)),
            statistics.geometric_mean(ratios),
        )


if __name__ == "__main__":
    main()
