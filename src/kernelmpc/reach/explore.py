"""Where the MPC goes: runs with input noise, and the design data that is drawn from them."""

from dataclasses import dataclass

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.progress import chunks
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.cases import BOX, LOCAL, START, Cases, Reference
from kernelmpc.reach.sampling import Stream, nominal_unknowns
from kernelmpc.reach.simulate import Explorer

_LOCAL_CASES = 32
# Local cases start within this share of the scales from the target.
_LOCAL_REACH = 0.01


@dataclass(frozen=True)
class Exploration:
    """Runs of the MPC from the same starts, without noise (`cases`) and with it.

    Attributes:
        quiet: the boxes of the runs without noise.
        states, inputs: (steps + 1, runs, nz) and (steps, runs, nu). Inputs are κ, before the noise.
    """

    cases: Cases
    quiet: Boxes
    states: Array
    inputs: Array

    @classmethod
    def join(cls, parts: list["Exploration"]) -> "Exploration":
        return cls(
            Cases.join(part.cases for part in parts),
            Boxes.merged(part.quiet for part in parts),
            np.concatenate([part.states for part in parts], axis=1),
            np.concatenate([part.inputs for part in parts], axis=1),
        )


def explore(reference: Reference, seed: int, starts: Array, samples: range) -> Exploration:
    """Simulate the MPC from those of `starts[samples]` that count."""
    problem, steps, stream = reference.problem, reference.steps, Stream(seed).child("design")
    parts = []
    for chunk in chunks(samples, "Simulating the MPC"):
        z, unknowns = starts[chunk.start : chunk.stop], reference.unknowns(stream, chunk)
        rows = reference.feasible(z) if reference.feasible_only else slice(None)
        z, unknowns = z[rows], unknowns[rows]
        cases, quiet, _ = reference.run(z, unknowns, START)
        noise = stream.child("noise").uniform(chunk, steps * problem.model.nu)[rows]
        policy = Explorer(
            problem, reference.mpc.start(), noise.reshape(len(z), steps, problem.model.nu)
        )
        noisy = reference.simulator.run(policy, z, unknowns)
        parts.append(
            Exploration(cases, Boxes.around(quiet.states), noisy.states, np.array(policy.intended))
        )
    return Exploration.join(parts)


def candidates_in_boxes(reference: Reference, seed: int, boxes: Boxes, samples: range) -> Cases:
    """The paper's candidates: states uniform in the union of the boxes."""
    stream = Stream(seed).child("boxes")
    batches = chunks(samples, "Solving states in the boxes")
    return Cases.join(reference.in_boxes(boxes, stream, chunk)[0] for chunk in batches)


def candidates_on_runs(reference: Reference, seed: int, states: Array, samples: range) -> Cases:
    """Candidates from the noisy runs, one from each. Early steps, which cost most, are favoured."""
    stream, parts = Stream(seed).child("runs"), []
    for chunk in chunks(samples, "Solving candidates"):
        step = (stream.uniform(chunk, 1)[:, 0] ** 2 * reference.steps).astype(int)
        cases = reference.run(
            states[step, np.array(chunk, int) % states.shape[1]],
            reference.unknowns(stream, chunk),
            BOX,
        )[0]
        parts.append(cases[np.isfinite(cases.mpc_input).all(1)])
    return Cases.join(parts)


def local_cases(reference: Reference, seed: int) -> Cases:
    """Starts close to the target, which keep a refined controller settling there."""
    problem, stream = reference.problem, Stream(seed).child("local")
    model, samples = problem.model, range(_LOCAL_CASES if problem.terminal.K is not None else 0)
    z = problem.target(reference.uniform(stream, samples))[0]
    shift = 2 * stream.child("shift").uniform(samples, model.nx) - 1
    z[:, : model.nx] += _LOCAL_REACH * problem.terminal.z_scale[: model.nx] * shift
    cases = reference.run(z, nominal_unknowns(model, reference.steps, len(z)), LOCAL)[0]
    return cases[cases.mpc_cost > 0]
