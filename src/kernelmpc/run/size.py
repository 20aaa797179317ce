"""How large a problem's work is, before any of it is done: its time, memory and cluster jobs."""

import os

import casadi as ca

from kernelmpc.core import compiler
from kernelmpc.model.model import Model
from kernelmpc.model.schema import Spec

# Roughly the operations that one core does in a second.
_OPERATIONS = 2e9
# Waiting in a queue and starting Snakemake on a node take some tens of seconds.
_WORTH_A_JOB = 60
# In CPU seconds: starting, compiling and drawing, and then the fits of a usual design. These took
# from 4 to 40 s on the plants in benchmarks/plants/, and have only so many trials to share out.
_SERIAL_SECONDS, _FIT_SECONDS, _USEFUL_CORES = 6, 14, 6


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


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_seconds(model: Model, spec: Spec, runs: int, cores: int) -> float:
    """A rough time for a whole run. How many points the law will need is not known."""
    batches = batch_seconds(model, spec, 2 * runs + _test_runs(spec))
    return _SERIAL_SECONDS + (_FIT_SECONDS + batches) / min(cores, _USEFUL_CORES)
