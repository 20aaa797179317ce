"""The goal of the proof, and its first pieces."""

from kernelmpc.proof.prover import budget_of
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.proof_files import write_opening
from kernelmpc.workflow.rounds import best_prover

job = Job(snakemake)  # type: ignore[name-defined]

write_opening(job.output.opening, best_prover(job).open(budget_of(job.spec)))
