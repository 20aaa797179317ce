"""The design data from the MPC's runs. The workflow's rules take the same steps one by one."""

from dataclasses import dataclass

from kernelmpc.core.arrays import Array
from kernelmpc.design.data import DesignData
from kernelmpc.design.jumps import Jump, find_jump
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.explore import cases_in_boxes, cases_on_runs, explore, local_cases
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import design_samples, noisy_samples
from kernelmpc.simulation.survey import design_starts, survey


@dataclass(frozen=True)
class Collected:
    """The `cases` and `candidates` of `DesignData`, and where the MPC law jumps."""

    cases: Cases
    candidates: Cases
    jump: Jump | None


def collect_around(
    reference: Reference[Mpc],
    starts: Cases,
    quiet: Boxes,
    noisy: Array,
    *,
    seed: int,
    source: str,
    scope: str,
    runs: int,
    noisy_runs: int,
    threads: int = 1,
) -> Collected:
    """What is drawn around the MPC's runs.

    Args:
        starts, quiet, noisy: the `cases`, `quiet` and `states` of an `Exploration`.
        source, scope: `design.candidates` and `verify.scope`.
        runs, noisy_runs: how many cases are drawn in the hulls, and how many candidates.
    """
    if source == "boxes":
        candidates = cases_in_boxes(reference, seed, Boxes.around(noisy), noisy_runs, threads)
    else:
        candidates = cases_on_runs(reference, seed, noisy, noisy_runs, threads)
    # A controller's boxes are close to those of the MPC without noise.
    boxed = cases_in_boxes(reference, seed, quiet, runs if scope == "hull" else 0, threads)
    cases = Cases.join([starts, boxed, local_cases(reference, seed), reference.scenarios])
    return Collected(cases, candidates, find_jump(reference.mpc, starts.start, starts.mpc_input))


def collect(problem: Problem, spec: DesignSpec, threads: int = 1) -> DesignData:
    """Try the MPC, simulate it, and draw the candidates."""
    verify, seed, nz = spec.verify, spec.seed, problem.model.nz
    reference = Reference(Mpc(problem), verify.steps, feasible_only=verify.starts == "feasible")
    runs, noisy = design_samples(spec, nz), noisy_samples(spec, nz)
    seen = survey(reference, seed, runs)
    seen.instruct(reference)
    starts = design_starts(reference, seed, round(runs / seen.share))
    explored = explore(reference, seed, starts, noisy if noisy < runs else len(starts), threads)
    found = collect_around(
        reference,
        explored.cases,
        explored.quiet,
        explored.states,
        seed=seed,
        source=spec.design.candidates,
        scope=verify.scope,
        runs=runs,
        noisy_runs=noisy,
        threads=threads,
    )
    return DesignData(
        reference, spec, seen, found.cases, found.candidates, explored.labels, found.jump
    )
