"""Which loops the proof can treat, as far as the problem file alone tells."""

import casadi as ca

from kernelmpc.core import compiler
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.blocks import Block
from kernelmpc.model.model import Model
from kernelmpc.model.plant import written_plant
from kernelmpc.model.schema import DesignSpec


def _same(a: ca.SX, b: ca.SX) -> bool:
    return a.shape == b.shape and bool(ca.is_equal(a, b))


def obstacle(model: Model) -> str | None:
    """Why no controller for this model can be proved. None if one may be."""
    inputs = model.spec.inputs.values()
    if any(item.levels for item in inputs):
        return "the proof does not cover an input that is switched between levels"
    if model.delay_spread:
        return "the proof does not cover a delay that is uncertain"
    if model.has_estimator:
        return "the proof does not cover a loop with an estimator, for sensors or against offsets"
    if model.shifting.any() or len(model.moving) + len(model.parameters) < model.nz:
        return "the proof does not cover parameters that change or are known ahead"
    plant = written_plant(model)
    same = all(map(_same, (plant.state, plant.after, plant.start), (model.z, model.next, model.z)))
    if not same or plant.unknowns.numel():
        return "the proof covers only a plant that is exactly the MPC's model"
    if not compiler.available():
        return "the proof needs a C compiler, and there is none"
    return None


def actuator_obstacle(block: Block) -> str | None:
    """The proof takes the law's input for the applied one."""
    if block.state.numel() or not _same(block.outputs["applied"], block.inputs["commanded"]):
        return "the proof does not cover an actuator between the law and the plant"
    return None


def refuse_unprovable(model: Model, spec: DesignSpec) -> None:
    """Raise a `ProblemError` if the file requires a proof that no controller could get."""
    if spec.verify.proof == "required" and (reason := obstacle(model)):
        cause = f"a proof is required, but {reason}. Write 'proof: try' to certify without one."
        raise ProblemError(("verify", "proof"), cause)
