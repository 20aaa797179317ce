"""How large a problem's work is, before any of it is done: its memory, and its cluster jobs."""

import os
import time
from typing import TYPE_CHECKING

import casadi as ca

from kernelmpc.native import compiler
from kernelmpc.plant.model import Model
from kernelmpc.reach.sampling import Stream
from kernelmpc.spec.schema import Spec
from kernelmpc.workflow.settings import Settings

if TYPE_CHECKING:
    from kernelmpc.reach.cases import Reference

# Roughly the operations that one core does in a second.
_OPERATIONS = 2e9
# Waiting in a queue and starting Snakemake on a node take some tens of seconds.
_WORTH_A_JOB = 60


def batch_seconds(model: Model, spec: Spec, runs: float) -> float:
    """The rough CPU time of so many closed-loop runs of the MPC, from the size of its problem."""
    per_solve = spec.mpc.horizon * (5 * ca.n_nodes(model.next) + model.nz**3 + 50)
    work = runs * spec.verify.steps * per_solve * (1 if compiler.available() else 100)
    # Infeasible starts are solved too, and the others meet more constraints.
    return work * (4 if spec.verify.starts == "feasible" else 1) / _OPERATIONS


def is_quick(model: Model, spec: Spec, runs: int) -> bool:
    """Whether no job is worth submitting to a cluster. Asking for `shards` is asking for jobs."""
    # A test needs some ten times 1 / risk samples.
    largest_batch = max(2 * runs, 10 / spec.verify.risk)
    return spec.shards == 1 and batch_seconds(model, spec, largest_batch) < _WORTH_A_JOB


def data_megabytes(model: Model, spec: Spec, runs: int) -> int:
    """Memory for the MPC's runs, with room for the copies that a job makes of them."""
    return 2 * runs * spec.verify.steps * (model.nz + model.nu) * 8 * 10 // 10**6


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_seconds(reference: "Reference", settings: Settings, cores: int) -> float:
    """A rough time for the whole run, from that of a few closed-loop runs of the MPC."""
    stream, samples = Stream(settings.spec.seed).child("design"), range(16)
    starts, unknowns = reference.uniform(stream, samples), reference.unknowns(stream, samples)
    began = time.process_time()
    reference.simulator.run(reference.mpc.start("give_up", persist=False), starts, unknowns)
    per_run = (time.process_time() - began) / len(samples)
    return 10 + 3 * per_run * (2 * settings.runs + 10 / settings.spec.verify.risk) / cores
