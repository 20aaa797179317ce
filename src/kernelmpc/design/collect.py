"""The design data from the MPC's runs. The workflow's rules take the same steps one by one."""

from kernelmpc.core.arrays import Array
from kernelmpc.design.data import DesignData
from kernelmpc.design.jumps import find_jump
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import Cases, Reference
from kernelmpc.simulation.explore import cases_in_boxes, cases_on_runs, explore, local_cases
from kernelmpc.simulation.sampling import design_samples, noisy_samples
from kernelmpc.simulation.survey import design_starts, survey


def draw_candidates(
    reference: Reference, seed: int, source: str, noisy: Array, count: int, threads: int = 1
) -> Cases:
    """So many candidates from the `boxes` or the `trajectories` of the noisy runs' states."""
    if source == "boxes":
        return cases_in_boxes(reference, seed, Boxes.around(noisy), count, threads)
    return cases_on_runs(reference, seed, noisy, count, threads)


def further_cases(
    reference: Reference, seed: int, scope: str, quiet: Boxes, count: int, threads: int = 1
) -> Cases:
    """Cases next to the target and, for the claim about the hulls, in the boxes."""
    # A controller's boxes are close to those of the MPC without noise.
    boxed = cases_in_boxes(reference, seed, quiet, count if scope == "hull" else 0, threads)
    return Cases.join([boxed, local_cases(reference, seed)])


def collect(problem: Problem, spec: DesignSpec, threads: int = 1) -> DesignData:
    """Try the MPC, simulate it, and draw the candidates."""
    verify, seed, nz = spec.verify, spec.seed, problem.model.nz
    reference = Reference(problem, verify.steps, feasible_only=verify.starts == "feasible")
    runs, noisy = design_samples(spec, nz), noisy_samples(spec, nz)
    seen = survey(reference, seed, runs)
    reference.kept_steps = seen.kept_steps
    starts = design_starts(reference, seed, round(runs / seen.share))
    explored = explore(reference, seed, starts, noisy if noisy < runs else len(starts), threads)
    source = spec.design.candidates
    candidates = draw_candidates(reference, seed, source, explored.states, noisy, threads)
    further = further_cases(reference, seed, verify.scope, explored.quiet, runs, threads)
    jump = find_jump(reference.mpc, explored.cases.start, explored.cases.mpc_input)
    cases = Cases.join([explored.cases, further])
    plane = jump["plane"] if jump else None
    return DesignData(reference, spec, seen, cases, candidates, explored.labels, plane)
