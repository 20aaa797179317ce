"""The claims that compare the law with the MPC: a binomial test on fresh samples of both."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kernelmpc.certify.bench import Bench
from kernelmpc.certify.binomial import Test
from kernelmpc.core.arrays import Array
from kernelmpc.core.parallel import in_order
from kernelmpc.mpc.mpc import COUNTS
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.judge import violations
from kernelmpc.simulation.records import Claim, Failure, Gap
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.requirements import Judgement
from kernelmpc.simulation.sampling import Stream
from kernelmpc.simulation.simulate import Runs

# A run that uses more of an allowance than this is worth learning from.
_NEAR_MISS = 0.7
# A feasible share under 1 % is refused, so this many draws for each sample are enough.
_MOST_DRAWS = 1000


@dataclass(frozen=True)
class Tally:
    """What the test of one claim found.

    Attributes:
        claim: None unless the test passed.
        samples, drawn: the samples that ran, and the draws that it took to find them.
        failed, failures: how many samples failed, and why. Without a claim, some are left out.
        worst: the cases that failed or nearly did, for the design to learn from.
        boxes: around the runs that passed.
    """

    claim: Claim | None
    samples: int
    drawn: int
    failed: int
    failures: list[Failure]
    worst: Cases
    boxes: Boxes


@dataclass(frozen=True)
class _Block:
    """The samples that count among a range of draws. `drawn` numbers them from 0."""

    drawn: Array
    cases: Cases
    unknowns: Array
    judgement: Judgement
    runs: Runs
    mpc_worst: Array
    redrawn: int


def _extremes(block: _Block) -> dict[str, Array]:
    """The figures of each sample from which the claim's record is made."""
    runs, judgement, problem = block.runs, block.judgement, block.runs.problem
    last = runs.states[-1]
    return {
        "start": block.cases.start,
        "failed": judgement.failed,
        "unsafe": judgement.unsafe,
        "gap": judgement.gap,
        "relative": judgement.gap / np.maximum(np.abs(block.cases.mpc_cost), 1e-100),
        "inputs": np.stack([runs.inputs.min(0), runs.inputs.max(0)], -1),
        "final": np.abs(problem.model.wrap(last - problem.target(last)[0])),
        "settled": judgement.settled_error,
        "soft": runs.soft.max(0, initial=0),
        "soft_steps": (runs.soft > 0).sum(0),
        "mpc": block.mpc_worst,
        "mpc_cost": block.cases.mpc_cost,
        "compared": block.cases.compared,
    }


def _record(
    name: str,
    seen: dict[str, Array],
    tally: Tally,
    labels: list[str],
    solves: Counter[str],
) -> Claim:
    good = {key: values[~seen["failed"]] for key, values in seen.items()}
    # If the MPC has no good run at all, every gap is 0.
    paired = {
        key: values[good["compared"] | ~good["compared"].any()] for key, values in good.items()
    }
    return Claim(
        name=name,
        samples=tally.samples,
        failures=tally.failed,
        unsafe_failures=seen["unsafe"].sum(),
        failed_runs=tally.failures,
        uncompared=(~seen["compared"]).sum(),
        cost_gap=Gap(max=paired["gap"].max(), mean=paired["gap"].mean()),
        relative_gap=Gap(max=paired["relative"].max(), mean=paired["relative"].mean()),
        worst_start=paired["start"][paired["gap"].argmax()].tolist(),
        mpc_cost=paired["mpc_cost"].mean(),
        input_range=np.c_[good["inputs"][..., 0].min(0), good["inputs"][..., 1].max(0)].tolist(),
        state_range=tally.boxes.extent().tolist(),
        final_error=good["final"].max(0).tolist(),
        settled_error=np.maximum(good["settled"].max(0), 0).tolist(),
        soft_excess=good["soft"].max(0).tolist(),
        soft_steps=good["soft_steps"].max(0).tolist(),
        infeasible_states_redrawn=tally.drawn - tally.samples,
        solver={key: solves[key] for key in COUNTS},
        mpc_violations=violations(labels, seen["start"], seen["mpc"]),
    )


class PerformanceTest:
    """One claim's test, on fresh runs of the law and the MPC.

    Args:
        boxes: draw states in their union, and not starts in the initial set.
    """

    def __init__(
        self, reference: Reference, bench: Bench, stream: Stream, boxes: Boxes | None = None
    ) -> None:
        self._reference, self._bench, self._boxes = reference, bench, boxes
        self.name = "boxes" if boxes else "trajectories"
        self._stream = stream.child(self.name)

    def _block(self, draws: range) -> _Block:
        reference, stream = self._reference, self._stream
        if self._boxes:
            cases, redrawn = reference.in_boxes(self._boxes, stream, draws)
            counts = np.ones(len(draws), bool)
            mpc_worst = np.zeros((len(cases), len(reference.problem.model.limits)))
        else:
            starts, unknowns = reference.uniform(stream, draws), reference.unknowns(stream, draws)
            (counts, cases, mpc_runs), redrawn = reference.run_counted(starts, unknowns), 0
            mpc_worst = np.where(reference.breaks_limit(mpc_runs), mpc_runs.limits, 0).max(0)
        length = reference.steps if self._boxes else self._bench.requirements.length
        unknowns = reference.unknowns(stream, draws, length)[counts]
        judgement, runs = self._bench.run(cases, unknowns, reference.steps)
        drawn = draws.start + np.flatnonzero(counts)
        return _Block(drawn, cases, unknowns, judgement, runs, mpc_worst, redrawn)

    def _blocks(self, test: Test, threads: int) -> Iterator[_Block]:
        """Blocks, in waves that the threads have no say in, for as long as the test goes on."""
        drawn = counted = failed = 0
        while drawn < _MOST_DRAWS * (needed := int(test.needed(np.array(failed)))):
            # Further failures are likely, and a small wave would leave threads idle.
            samples, share = max(needed - counted, counted // 5), (counted + 1) / (drawn + 1)
            wave = self._reference.blocks(math.ceil(samples / share))
            draws = [range(drawn + block.start, drawn + block.stop) for block in wave]
            for block in in_order(self._block, draws, threads):
                counted += len(block.cases)
                failed += int(block.judgement.failed.sum())
                yield block
            drawn = draws[-1].stop

    def run(self, test: Test, threads: int) -> Tally:
        """Draw until the test passes or gives up."""
        reference, before = self._reference, self._reference.mpc.counts.copy()
        parts, worst, boxes, failures = [], [reference.no_cases()], [], list[Failure]()
        done = failed = drawn = redrawn = 0
        passed = False
        for block in self._blocks(test, threads):
            fails = block.judgement.failed
            enough = done + np.arange(1, len(fails) + 1) >= test.needed(failed + fails.cumsum())
            passed = bool(enough.any())
            used = np.arange(len(fails)) <= (enough.argmax() if passed else len(fails))
            parts.append({key: values[used] for key, values in _extremes(block).items()})
            worst.append(block.cases[used & (block.judgement.severity > _NEAR_MISS)])
            boxes.append(Boxes.around(block.runs.states[:, used & ~fails]))
            rows = np.flatnonzero(fails & used)
            done += int(used.sum())
            failed += len(rows)
            redrawn += block.redrawn
            drawn = int(block.drawn[used].max(initial=drawn - 1)) + 1
            hopeless = not passed and test.gives_up(failed, done)
            rows = rows[: 1 if hopeless else None]
            failures += self._bench.explain(block.cases[rows], block.unknowns[rows])
            if passed or hopeless:
                break
        learnt = Cases.join(worst), Boxes.merged(boxes)
        tally = Tally(None, done, drawn + redrawn, failed, failures, *learnt)
        if not passed:
            return tally
        seen = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        labels = [limit.label for limit in reference.problem.model.limits]
        claim = _record(self.name, seen, tally, labels, reference.mpc.counts - before)
        return replace(tally, claim=claim)
