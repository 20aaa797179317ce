"""Judging the MPC before it is imitated: where it is feasible, and whether it is any good."""

from dataclasses import dataclass, field

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.records import Numbers
from kernelmpc.model.edits import LEAST_SHARE, Mendable, narrower_constants
from kernelmpc.model.equations import column
from kernelmpc.model.problem import corners
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream, draw_unknowns
from kernelmpc.simulation.settling import Settling
from kernelmpc.simulation.simulate import along
from kernelmpc.simulation.trial_runs import TrialRuns

_CORNERS, _SHARE_SAMPLES, _RUNS = 256, 512, 48
# The corners of the uncertain constants that are tried on a region, and the starts for each.
_PLANTS, _PLANT_STARTS = 8, 128


@dataclass(frozen=True)
class Survey:
    """What the MPC's own runs showed.

    Attributes:
        share: an estimate of the part of the initial set that counts.
        settling: None where there is nothing to settle at.
        envelope: (nx, 2). A run that ends outside has diverged.
        travel: for each input, the largest sum of its moves in a good run of `Reference.steps`.
        ripple_cost: what the steady ripple of switched inputs costs over those steps.
        kept_steps, hard_plants: which starts count. See `Reference`.
    """

    share: float
    settling: Settling | None
    envelope: Numbers
    notices: list[str]
    kept_steps: int = 0
    travel: list[float] = field(default_factory=list)
    ripple_cost: float = 0
    hard_plants: list[list[float]] = field(default_factory=list)

    def instruct(self, reference: Reference) -> None:
        """Tell a reference which starts count."""
        reference.kept_steps, reference.hard_plants = self.kept_steps, self.hard_plants


def design_starts(reference: Reference, seed: int, count: int) -> Array:
    """`count` starts uniform in the initial set, then its corners, where worst cases often lie.

    The worst cases of a feasible region lie on its edge instead, so it gets no corners.
    """
    problem = reference.problem
    extremes = np.unique(problem.starts(corners(problem.model.nz, _CORNERS)), axis=0)
    starts = reference.uniform(Stream(seed).child("design"), range(count))
    return starts if reference.feasible_only else np.r_[starts, extremes]


def _check_true_starts(reference: Reference, stream: Stream) -> None:
    """Refuse a plant that, under some of its constants, rests beyond a limit before step 0."""
    problem, model, samples = reference.problem, reference.problem.model, range(_SHARE_SAMPLES)
    if not (model.held.any() and (limits := problem.limits("state"))):
        return
    starts, w = reference.uniform(stream, samples), draw_unknowns(model, 1, stream, samples)
    truth, g = reference.simulator.loop.initial(starts, w, 0)[1], column(a.g for a in limits)
    broken = (along(problem, g, truth) > 0) & (along(problem, g, starts).max(1)[:, None] <= 0)
    if (failed := broken.max(1)).any():
        limit = limits[broken.sum(0).argmax()]
        cause = (
            f"{failed.sum()} of {len(failed)} drawn plants break {limit.label} before any "
            "controller can act, since they rest elsewhere under the inputs that were held"
        )
        hint = "You can also widen that limit, or change the inputs' initial."
        raise Mendable(limit.key, cause, hint, narrower_constants(model, w[:, 0], failed))


def _hard_plants(reference: Reference, starts: Array) -> list[list[float]]:
    """The corners of the uncertain constants at which the edge of the feasible region moves in.

    A corner that loses most starts is left out: that is the nominal MPC's fault, not the starts'.
    """
    model, plants = reference.problem.model, []
    if not (reference.feasible_only and model.held.any()):
        return []
    starts = starts[reference.counts(starts)]
    low, high = model.unknown_ranges[model.held].T
    for corner in corners(len(low), _PLANTS):
        plant = model.nominal_w.copy()
        plant[model.held] = low + corner * (high - low)
        kept = reference.copes(starts, [plant.tolist()])
        if len(kept) / 2 < kept.sum() < len(kept):
            plants.append(plant.tolist())
            starts = starts[kept]
    return plants


def survey(reference: Reference, seed: int, count: int) -> Survey:
    """Judge the MPC on the design's own starts, so that `check` and a run agree.

    Raises:
        ProblemError: the MPC is infeasible, diverges, breaks a constraint or does not settle
            on the nominal plant.
    """
    count = _SHARE_SAMPLES if reference.feasible_only else count
    # Without a compiler, each solve takes milliseconds.
    few = 1 if reference.mpc.lanes else 16
    starts = design_starts(reference, seed, max(count // few, _RUNS))
    first = reference.mpc.start("give_up" if reference.feasible_only else "insist")
    first(starts)
    share = 1 - float(first.infeasible.mean())
    if share < (LEAST_SHARE if reference.feasible_only else 1):
        raise reference.mpc.refusal(starts, first)
    starts, half = starts[~first.infeasible], max(_RUNS // few, 4) // 2
    _check_true_starts(reference, Stream(seed).child("true starts"))
    reference.hard_plants = _hard_plants(reference, starts[: _PLANT_STARTS // few])
    starts = np.r_[starts[:half], starts[-half:]]
    if (counts := reference.counts(starts)).any():
        starts, share = starts[counts], share * float(counts.mean())
    loops = TrialRuns(reference, starts, Stream(seed).child("survey"))
    share *= loops.nominal.sum() / len(starts)
    settling, kept_steps = loops.settling(), 2 * loops.latest_failure
    if kept_steps:
        loops.notices.append(
            f"From some starts the MPC breaks a limit as late as step {loops.latest_failure}. So a "
            f"start counts as feasible only if the MPC keeps its limits for {kept_steps} steps."
        )
    return Survey(
        share=float(share),
        settling=settling,
        envelope=loops.envelope(),
        notices=loops.notices,
        kept_steps=kept_steps,
        travel=loops.travel().tolist(),
        ripple_cost=loops.ripple_cost(),
        hard_plants=reference.hard_plants,
    )
