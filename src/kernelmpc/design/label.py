"""The MPC's input at the selected states: line 5 of Algorithm 2."""

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.design.select import FOLLOW, Selection, early_part
from kernelmpc.reach.cases import Reference
from kernelmpc.reach.sampling import nominal_unknowns


def label(reference: Reference, selection: Selection) -> tuple[Selection, Array]:
    """The states and κ at each. A start to be followed gives way to the MPC's run from it."""
    model, followed = reference.problem.model, selection.scores == FOLLOW
    states, starts = selection.states[~followed], selection.states[followed]
    labels = reference.mpc(states) if len(states) else np.zeros((0, model.nu))
    if len(starts):
        nominal = nominal_unknowns(model, reference.steps, len(starts))
        runs = reference.simulator.run(reference.mpc.start(), starts, nominal, exact=True)
        rows = early_part(len(starts) * reference.steps)
        states = np.r_[states, runs.states.reshape(-1, model.nz)[rows]]
        labels = np.r_[labels, runs.inputs.reshape(-1, model.nu)[rows]]
    scores = np.r_[selection.scores[~followed], np.full(len(states) - (~followed).sum(), FOLLOW)]
    return Selection(states, scores), labels
