"""The choice of the local law: the LQR of the stage cost, or the next best that there is."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from kernelmpc.core.errors import ProblemError
from kernelmpc.model.edits import DEFAULT_TERMINAL, NO_TERMINAL, Mendable
from kernelmpc.model.model import Model
from kernelmpc.mpc.lqr import NoLocalLaw
from kernelmpc.mpc.target_resting import Resting
from kernelmpc.mpc.terminal_linearisation import Linearisation, LocalLaws

# A mode is slow if its time constant exceeds this many horizons.
_SLOW = 10


def _no_lqr(model: Model, error: NoLocalLaw) -> ProblemError:
    if error.state is None:
        cause = f"there is no LQR: {error.cause}. A terminal set needs one"
        return Mendable(("mpc",), cause, "", [DEFAULT_TERMINAL])
    key = model.equation_key(min(error.state, model.nx - 1))
    return Mendable(key, f"the plant is not stabilisable: {error.cause}", "", [NO_TERMINAL])


def _slow_state(resting: Resting, laws: LocalLaws, linear: Linearisation) -> str:
    """The name of a state that nobody cares about, and that the LQR leaves to settle slowly."""
    model, scale = linear.model, linear.scale[: linear.n]
    poles, modes = np.linalg.eig(laws.closed[0] * scale / scale[:, None])
    slowest, asked = np.abs(poles).argmax(), resting.steady.set_points
    i = int(np.abs(modes[: model.nx, slowest]).argmax())
    slow = np.abs(poles[slowest]) > np.exp(-1 / (_SLOW * model.spec.mpc.horizon))
    return asked.names[i] if slow and not asked.cared[i] else ""


def _lqr(resting: Resting, linear: Linearisation) -> LocalLaws:
    model, weights = linear.model, resting.steady.set_points.weights
    if model.spec.mpc.terminal == "ellipsoid":
        return linear.lqr(definite=True)
    needs_v = resting.steady.set_points.from_cost and model.terminal_cost is None
    if needs_v and resting.sloped.any() and resting.touched:
        raise NoLocalLaw(f"the target lies on the limit {resting.touched[0]}")
    if model.outputs:
        return linear.output_lqr()
    laws = linear.lqr(definite=True)
    if not (slow := _slow_state(resting, laws, linear)):
        return laws
    why = f"it would ask {slow} to settle, which is slow and has no weight"
    if weights[resting.steady.inputs].any() and model.stage_cost is None:
        why += (
            f". Until {slow} has settled, the inputs' weights pull the other states off their "
            "targets. With weight: 0 and a rate_weight they do not"
        )
    return replace(linear.lqr(definite=False), no_set=why)


def local_laws(resting: Resting, linear: Linearisation) -> tuple[LocalLaws | None, str]:
    """K and P at `resting.lqr_nodes` as far as they exist, and why there is no P, if so."""
    model, choice = linear.model, linear.model.spec.mpc.terminal
    try:
        return _lqr(resting, linear), ""
    except NoLocalLaw as error:
        if choice == "ellipsoid" or (choice is None and error.diverges):
            raise _no_lqr(model, error) from None
        reason, uncontrollable = error.cause, error.state is not None
    if uncontrollable:
        with suppress(NoLocalLaw):
            laws = linear.on_invariants()
            # Only starts that are tied to each other can share the target's level set.
            if any(isinstance(state.initial, str) for state in model.states.values()):
                why = "the plant conserves a quantity, along which V cannot fall"
                return replace(laws, no_set=why), ""
            return replace(laws, matrices=None), reason
    # To pin one point of a continuum would be to invent a target.
    if resting.determined[resting.steady.set_points.cared].all():
        with suppress(NoLocalLaw):
            return linear.secant_gain(), reason
    return None, reason
