"""The shipped controller beside its MPC: on drawn plants, on the nominal one, and in scenarios."""

import numpy as np

from kernelmpc.certify.comparison_file import Comparison, Contest, Tally
from kernelmpc.certify.pair import Judged, Pair
from kernelmpc.certify.stress import under_faults
from kernelmpc.certify.tracking import OutputErrors
from kernelmpc.core.law import Law
from kernelmpc.core.tables import Group
from kernelmpc.simulation.paths import Paths
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.requirements import Requirements
from kernelmpc.simulation.sampling import Stream
from kernelmpc.simulation.simulate import Runs

# Runs for each fault. A large MPC gets fewer, to keep steps × horizon × size² within `_WORK`.
_LEAST_RUNS, _MOST_RUNS, _WORK = 8, 32, 5e6
# Without a fault there are so many times more, and more again if the plant is drawn.
_CLEAN, _DRAWN = 2, 8


def _runs_for_a_fault(reference: Reference, steps: int) -> int:
    model = reference.problem.model
    work = steps * model.spec.mpc.horizon * (len(model.moving) + model.nu) ** 2
    count = int(np.clip(_WORK // work // 8 * 8, _LEAST_RUNS, _MOST_RUNS))
    # Without a compiler a solve takes a thousand times as long.
    return count if reference.mpc.lanes else 1


def _contest(mpc: Judged, law: Judged) -> Contest:
    safe = ~(mpc.unsafe | law.unsafe)
    of_mpc, of_law = (
        Tally(
            unsafe=who.unsafe.sum(),
            unsettled=who.unsettled.sum(),
            cost=who.runs.cost[safe].mean() if safe.any() else None,
        )
        for who in (mpc, law)
    )
    return Contest(runs=len(safe), law=of_law, mpc=of_mpc)


def _paths(*runs: Runs) -> Paths:
    return Paths.of(*((each.states, each.inputs, each.seen) for each in runs))


class SideBySide:
    """A few runs of both controllers, each for as long as a certified run lasts."""

    def __init__(self, reference: Reference, requirements: Requirements, law: Law) -> None:
        self._reference, self._requirements, self._law = reference, requirements, law
        self._problem, model = reference.problem, reference.problem.model
        self._few = _runs_for_a_fault(reference, requirements.length)
        stream = Stream(requirements.spec.seed).child("stress")
        samples = range(self._few * (_DRAWN if model.held.any() else _CLEAN))
        self._starts = reference.starts(stream, samples)
        self._unknowns = reference.unknowns(stream, samples, requirements.length)
        self._pair = Pair(reference, requirements, law)
        self._runs = {"drawn": self._pair(self._starts, self._unknowns)}
        if model.held.any():
            nominal = np.where(model.held, model.nominal_w, self._unknowns)
            self._runs["nominal"] = self._pair(self._starts, nominal)

    def _switches(self, runs: Runs) -> dict[str, float]:
        """In the second half of the runs, when they have left their starts behind."""
        spec, late = self._problem.model.spec, runs.inputs[len(runs.inputs) // 2 - 1 :]
        rates = (np.abs(np.diff(late, axis=0)) > 0).mean((0, 1)) / spec.plant.dt
        return {name: rates[j] for j, (name, u) in enumerate(spec.inputs.items()) if u.levels}

    def record(self) -> Comparison:
        """What the certificate keeps. It includes the runs under faults."""
        requirements, (mpc, law) = self._requirements, self._runs["drawn"]
        errors = OutputErrors(self._problem, requirements.settling, mpc.runs.states)
        few, costs = np.arange(self._few), mpc.runs.cost[~mpc.unsafe]
        draws, clean = (self._starts[few], self._unknowns[few]), (mpc[few], law[few])
        return Comparison(
            tracking=errors.tracking(requirements.steps, law.runs.states, mpc.runs.states),
            stress=under_faults(self._reference, requirements, self._law, draws, clean),
            beside_mpc={plants: _contest(*both) for plants, both in self._runs.items()},
            switches=self._switches(law.runs),
            mpc_cost=costs.mean() if len(costs) else None,
        )

    def paths(self) -> Paths:
        """The runs on drawn plants. The law's failures come first, then the furthest starts."""
        problem, (mpc, law) = self._problem, self._runs["drawn"]
        error = problem.model.wrap(self._starts - problem.target(self._starts)[0])
        far = np.linalg.norm(error / problem.terminal.z_scale, axis=1)
        order = np.lexsort([np.where(law.failed, law.runs.cost, far), law.failed, law.unsafe])[::-1]
        return _paths(mpc.runs[order], law.runs[order])

    def plants(self) -> dict[str, Group]:
        """The columns of plants.parquet: each run's constants, and how both controllers did."""
        model, both = self._problem.model, self._runs["drawn"]
        names = np.array(model.unknowns)[model.held].tolist()
        return {
            "constants": (names, self._unknowns[:, 0, model.held]),
            "cost": (["mpc_cost", "law_cost"], np.column_stack([who.runs.cost for who in both])),
            "failed": (["mpc_failed", "law_failed"], np.column_stack([who.failed for who in both])),
            "nominal_mpc_cost": self._runs.get("nominal", both)[0].runs.cost,
        }

    def scenario(self, index: int) -> Paths:
        """Both controllers in one of the file's `scenarios`."""
        case, mpc_runs = self._reference.scenario(index)
        return _paths(mpc_runs, self._pair.bench.run(case, record=None)[1])
