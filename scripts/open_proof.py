"""The goal of the proof, and its first pieces."""

from kernelmpc.proof.prover import budget_of
from kernelmpc.workflow.job import job
from kernelmpc.workflow.proof_files import write_opening
from kernelmpc.workflow.rounds import best_prover

with job() as j:
    write_opening(j.output.opening, best_prover(j).open(budget_of(j.spec)))
