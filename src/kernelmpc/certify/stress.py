"""The law beside its MPC, under faults that the model lacks. It is no claim."""

from dataclasses import replace

import casadi as ca
import numpy as np

from kernelmpc.certify.comparison_file import Outcome, Stress
from kernelmpc.certify.faults import Fault, fault_unknowns, faults_of, faulty_plant, settings_for
from kernelmpc.certify.pair import Judged, Pair
from kernelmpc.certify.tracking import OutputErrors
from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.parallel import blocks
from kernelmpc.model.problem import Problem
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.requirements import Requirements
from kernelmpc.simulation.sampling import Stream

# A fault spoils the loop if it makes a run unsafe, or keeps this share more of them from settling.
_UNSETTLED = 0.25
_BATCH_NUMBERS = 2**22


def integrators(problem: Problem) -> list[str]:
    """The states that only sum an error from a set-point. They rest wherever a fault needs them."""
    model, found = problem.model, []
    aimed = [output.value for output in problem.outputs if output.name in _aimed(problem)]
    set_points = ca.vertcat(model.p, *aimed)
    for i, (name, state) in enumerate(model.spec.states.items()):
        slope = model.equations[i] - (0 if model.continuous else model.x[i])
        others = ca.vertcat(*(model.equations[j] for j in range(model.nx) if j != i))
        at_zero = ca.Function("slope", [model.z, model.u], [model.nominal(slope)])(0, 0)
        sums = not ca.depends_on(others, model.x[i]) and ca.jacobian(slope, model.x[i]).is_zero()
        of_error = float(at_zero) != 0 or any(
            ca.depends_on(slope, s) for s in ca.symvar(set_points)
        )
        free = name not in _aimed(problem) and not np.isfinite(state.bounds).any()
        if sums and of_error and free:
            found.append(name)
    return found


def _aimed(problem: Problem) -> list[str]:
    variables = problem.model.spec.states | problem.model.spec.outputs
    return [name for name, item in variables.items() if item.target is not None or item.tolerance]


def _wherever_integrators_rest(requirements: Requirements) -> Requirements:
    problem, survey = requirements.problem, requirements.survey
    if not (settling := survey.settling):
        return requirements
    radius = np.where(np.isin(settling.names, integrators(problem)), np.inf, settling.radius)
    survey = replace(survey, settling=replace(settling, radius=radius))
    return Requirements(problem, requirements.spec, survey)


class _Table:
    """The rows for one law. `clean` are its runs without a fault."""

    def __init__(self, requirements: Requirements, errors: OutputErrors, clean: Judged) -> None:
        self._problem, self._errors, self._clean = requirements.problem, errors, clean
        settling, left_out = requirements.settling, integrators(self._problem)
        self._end = list(range(-settling.hold if settling else -1, 0))
        self._shown = [i for i, name in enumerate(errors.names) if name not in left_out]

    def _outcome(self, judged: Judged) -> Outcome:
        offsets = np.median(self._errors(judged.runs.states, self._end).mean(0), axis=0)
        return Outcome(
            bad_share=judged.unsafe.mean(),
            unsettled_share=judged.unsettled.mean(),
            offset={self._errors.names[i]: offsets[i] for i in self._shown},
        )

    def _unsettled(self, fault: Fault, law: Judged) -> list[str]:
        if law.unsettled.mean() < self._clean.unsettled.mean() + _UNSETTLED:
            return []
        errors = np.median(self._errors(law.runs.states, self._end).max(0)[law.unsettled], axis=0)
        # Jitter that is no wider than the noise itself spoils nothing.
        scales = np.array([output.scale for output in self._problem.outputs])
        shares = errors / (self._errors.radii + 2 * fault.noise * scales)
        worst_first = sorted(self._shown, key=lambda i: -shares[i])
        beyond = [i for i in worst_first if shares[i] > 1] or worst_first[: not fault.noise]
        return [self._errors.names[i] for i in beyond]

    def row(self, fault: Fault, mpc: Judged, law: Judged) -> Stress:
        problem, unsettled = self._problem, self._unsettled(fault, law)
        unsafe, advice = bool(law.unsafe.sum() > self._clean.unsafe.sum()), None
        if unsafe or unsettled:
            held = problem.target(law.runs.states[0])[1] - np.clip(0, *problem.model.input_bounds.T)
            offset = bool(fault.load or (np.abs(held) > 1e-3 * problem.terminal.u_scale).any())
            settings = settings_for(problem, fault, offset=offset, unsafe=unsafe)
            advice = f"To design for it, set {' and '.join(settings)}."
        return Stress(
            fault=fault.text,
            runs=len(law.unsafe),
            law=self._outcome(law),
            mpc=self._outcome(mpc),
            unsettled=unsettled,
            advice=advice,
        )


def under_faults(
    reference: Reference,
    requirements: Requirements,
    law: Law,
    draws: tuple[Array, Array],
    clean: tuple[Judged, Judged],
) -> dict[str, Stress]:
    """Repeat some runs under each fault that the plant can have.

    Args:
        draws: the starts and the unknowns of these runs.
        clean: what the MPC and the law did in them without a fault.
    """
    problem, (starts, unknowns), rows = reference.problem, draws, {}
    requirements = _wherever_integrators_rest(requirements)
    pair = Pair(reference, requirements, law, faulty_plant(problem))
    errors = OutputErrors(problem, requirements.settling, clean[0].runs.states)
    table, faults = _Table(requirements, errors, clean[1]), list(faults_of(problem.model).items())
    random = Stream(requirements.spec.seed).child("faults").generator()
    for batch in blocks(len(faults), max(_BATCH_NUMBERS // clean[0].runs.states.size, 1)):
        met = [fault_unknowns(problem, faults[i][1], unknowns, random) for i in batch]
        both = pair(np.tile(starts, (len(batch), 1)), np.concatenate(met))
        for i, own in zip(
            batch, np.arange(len(batch) * len(starts)).reshape(len(batch), -1), strict=True
        ):
            rows[faults[i][0]] = table.row(faults[i][1], both[0][own], both[1][own])
    return rows
