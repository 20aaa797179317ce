"""How closely the law and the MPC bring each output to where it belongs."""

import numpy as np

from kernelmpc.certify.comparison_file import Baseline, Errors, Following, Tracking
from kernelmpc.core.arrays import Array
from kernelmpc.core.wrapping import wrapped
from kernelmpc.model.problem import Problem
from kernelmpc.simulation.paths import output_values
from kernelmpc.simulation.settling import Settling

_REFERENCES: dict[str, Baseline] = {
    "given": "target",
    "derived": "steady_state",
    "absent": "mpc_run",
}


def _settled(problem: Problem, settling: Settling | None) -> dict[str, tuple[float, float]]:
    """The centre, or NaN for the target, and the radius of each output that must settle."""
    if not settling:
        return {}
    pairs = zip(settling.centre.tolist(), settling.radius.tolist(), strict=True)
    return dict(zip(settling.names, pairs, strict=True))


class OutputErrors:
    """Measures each output from its target, or else from the MPC's rest, or else from its run.

    Args:
        mpc_states: the MPC's runs on the model itself, (steps + 1, runs, nz).

    Attributes:
        radii: within which each output has settled. Infinite for one that need not.
    """

    def __init__(self, problem: Problem, settling: Settling | None, mpc_states: Array) -> None:
        self._problem, settled = problem, _settled(problem, settling)
        self.names = [output.name for output in problem.outputs]
        pairs = [settled.get(name, (np.nan, np.inf)) for name in self.names]
        self._centres, self.radii = np.reshape(pairs, (-1, 2)).T
        self._mpc_values = output_values(problem, mpc_states)[0]

    def __call__(self, states: Array, steps: list[int]) -> Array:
        """The errors' sizes (len(steps), runs, outputs). Infinite where a run is not finite."""
        values, targets = output_values(self._problem, states[steps])
        goals = np.where(np.isnan(self._centres), targets, self._centres)
        goals = np.where(np.isnan(goals), self._mpc_values[steps], goals)
        periods = np.array([output.period for output in self._problem.outputs])
        with np.errstate(invalid="ignore"):
            errors = np.abs(wrapped(values - goals, periods))
        return np.where(np.isnan(errors), np.inf, errors)

    def tracking(self, steps: int, law_states: Array, mpc_states: Array) -> dict[str, Tracking]:
        """The errors at step `steps`, and at the end of the runs."""
        law, mpc = (self(states, [steps, -1]) for states in (law_states, mpc_states))
        records = {}
        for i, output in enumerate(self._problem.outputs):
            own = _REFERENCES[output.source]
            records[output.name] = Tracking(
                reference=own if np.isnan(self._centres[i]) else "mpc_rest",
                accuracy=output.accuracy,
                scale=output.scale,
                tolerance=self.radii[i] if np.isfinite(self.radii[i]) else None,
                runs=law.shape[1],
                law=_following(law[..., i]),
                mpc=_following(mpc[..., i]),
            )
        return records


def _following(errors: Array) -> Following:
    at_steps, at_end = (Errors(median=np.median(row), max=row.max()) for row in errors)
    return Following(at_steps=at_steps, at_end=at_end)
