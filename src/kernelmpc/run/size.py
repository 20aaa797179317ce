"""How large a problem's work is, before any of it is done: its memory and cluster jobs."""

import casadi as ca

from kernelmpc.core import compiler
from kernelmpc.model.model import Model
from kernelmpc.model.schema import Spec

# Roughly the operations that one core does in a second.
_OPERATIONS = 2e9
# Waiting in a queue and starting Snakemake on a node take some tens of seconds.
_WORTH_A_JOB = 60


def batch_seconds(model: Model, spec: Spec, runs: float) -> float:
    """The rough CPU time of so many closed-loop runs of the MPC, from the size of its problem."""
    riccati = model.nz * ca.jacobian_sparsity(model.next, model.z).nnz()
    per_solve = spec.mpc.horizon * (5 * ca.n_nodes(model.next) + riccati + 50)
    work = runs * spec.verify.steps * per_solve * (1 if compiler.available() else 100)
    # Infeasible starts are solved too, and the others meet more constraints.
    return work * (4 if spec.verify.starts == "feasible" else 1) / _OPERATIONS


def _test_runs(spec: Spec) -> float:
    """A test on fresh samples needs about this many runs of the MPC."""
    return 10 / spec.verify.risk


def is_quick(model: Model, spec: Spec, runs: int) -> bool:
    """Whether no job is worth submitting to a cluster. Asking for `shards` is asking for jobs."""
    largest_batch = max(2 * runs, _test_runs(spec))
    return spec.shards == 1 and batch_seconds(model, spec, largest_batch) < _WORTH_A_JOB


def data_megabytes(model: Model, spec: Spec, runs: int) -> int:
    """Memory for the MPC's runs, with room for the copies that a job makes of them."""
    return 2 * runs * spec.verify.steps * (model.nz + model.nu) * 8 * 10 // 10**6
