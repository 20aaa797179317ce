"""Where the MPC goes: Algorithm 1 with input noise, and the design data that is drawn from it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.parallel import in_order
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import BOX, LOCAL, Cases
from kernelmpc.simulation.noise import NoisyPolicy, exploring_noise
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream, nominal_unknowns

# The local cases, and the share of the scales within which they start from the target.
_LOCAL_CASES, _LOCAL_REACH = 32, 0.01
# Labels are taken along the runs with noise, and as many along those without.
_LABELS = 4096


@dataclass(frozen=True)
class Labels:
    """States (n, nz), and the MPC's input κ (n, nu) at each."""

    states: Array
    inputs: Array

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: Array | slice) -> "Labels":
        return Labels(self.states[rows], self.inputs[rows])

    @classmethod
    def join(cls, *parts: "Labels") -> Self:
        """All the parts, without the states at which a solve failed."""
        states, inputs = np.vstack([p.states for p in parts]), np.vstack([p.inputs for p in parts])
        known = np.isfinite(states).all(1) & np.isfinite(inputs).all(1)
        return cls(states[known], inputs[known])

    @classmethod
    def along(cls, states: Array, inputs: Array, count: int) -> Self:
        """Up to `count` steps of the runs (steps, runs, ...). Most are early, where κ is hard."""
        steps, runs = inputs.shape[:2]
        rows = np.unique((np.linspace(0, 1, count) ** 2 * (steps * runs - 1)).astype(int))
        at = np.divmod(rows[: steps * runs], max(runs, 1))
        return cls.join(cls(states[at], inputs[at]))


@dataclass(frozen=True)
class Exploration:
    """Runs of the MPC without noise (`cases`), and from the first of the same starts with it.

    Attributes:
        quiet: the boxes of the runs without noise.
        states, inputs: (steps + 1, runs, nz) and (steps, runs, nu). Inputs are κ, before the noise.
        labels: from the runs of both kinds.
    """

    cases: Cases
    quiet: Boxes
    states: Array
    inputs: Array
    labels: Labels


def explore(
    reference: Reference, seed: int, starts: Array, noisy_runs: int, threads: int = 1
) -> Exploration:
    """Simulate the MPC from those of the `starts` (n, nz) that count, and the first with noise."""
    problem, steps, stream = reference.problem, reference.steps, Stream(seed).child("design")
    nu, amplitude = problem.model.nu, exploring_noise(problem)

    def simulate(samples: range) -> Exploration:
        z, unknowns = starts[samples], reference.unknowns(stream, samples)
        counts, cases, quiet = reference.run_counted(z, unknowns, persist=False)
        again = counts & (np.array(samples) < noisy_runs)
        unit = stream.child("noise").uniform(samples, steps * nu)[again].reshape(-1, steps, nu)
        mpc = reference.mpc.start(persist=False)
        policy = NoisyPolicy(problem, mpc, (2 * unit - 1) * amplitude)
        noisy = reference.simulator.run(policy, z[again], unknowns[again])
        intended = np.array(policy.intended)
        labels = Labels.join(
            Labels.along(quiet.seen, quiet.inputs, _LABELS * len(cases) // len(starts)),
            Labels.along(noisy.seen, intended, _LABELS * int(again.sum()) // noisy_runs),
        )
        solved = cases[np.isfinite(cases.mpc_cost)]
        return Exploration(solved, Boxes.around(quiet.states), noisy.states, intended, labels)

    parts = list(in_order(simulate, reference.blocks(len(starts)), threads))
    return Exploration(
        Cases.join(part.cases for part in parts),
        Boxes.merged(part.quiet for part in parts),
        np.concatenate([part.states for part in parts], axis=1),
        np.concatenate([part.inputs for part in parts], axis=1),
        Labels.join(*(part.labels for part in parts)),
    )


def cases_in_boxes(
    reference: Reference, seed: int, boxes: Boxes, count: int, threads: int = 1
) -> Cases:
    """States uniform in the union of the boxes: the paper's candidates."""
    stream = Stream(seed).child("boxes")

    def solve(samples: range) -> Cases:
        return reference.in_boxes(boxes, stream, samples)[0]

    return Cases.join(in_order(solve, reference.blocks(count), threads))


def cases_on_runs(
    reference: Reference, seed: int, states: Array, count: int, threads: int = 1
) -> Cases:
    """Candidates from the noisy runs (steps + 1, runs, nz), one from each."""
    stream = Stream(seed).child("runs")

    def solve(samples: range) -> Cases:
        # Early steps, which cost most, are favoured.
        step = (stream.uniform(samples, 1)[:, 0] ** 2 * reference.steps).astype(int)
        z = states[step, np.array(samples, int) % states.shape[1]]
        cases = reference.run(z, reference.unknowns(stream, samples), BOX, persist=False)[0]
        return cases[np.isfinite(cases.mpc_input).all(1)]

    return Cases.join(in_order(solve, reference.blocks(count), threads))


def local_cases(reference: Reference, seed: int) -> Cases:
    """Starts close to the target, where a law's errors are small and yet decide its stability."""
    problem, stream = reference.problem, Stream(seed).child("local")
    model, samples = problem.model, range(_LOCAL_CASES if problem.terminal.K is not None else 0)
    z = problem.target(reference.uniform(stream, samples))[0]
    shift = 2 * stream.child("shift").uniform(samples, model.nx) - 1
    z[:, : model.nx] += _LOCAL_REACH * problem.terminal.z_scale[: model.nx] * shift
    unknowns = nominal_unknowns(model, reference.steps, len(z))
    cases = reference.run(z, unknowns, LOCAL, persist=False)[0]
    return cases[cases.mpc_cost > 0]
