"""One shard of the pieces that are still open."""

from kernelmpc.proof.prover import GROUPS
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.proof_files import read_opening, write_covers
from kernelmpc.workflow.rounds import best_prover

job = Job(snakemake)  # type: ignore[name-defined]

covers = best_prover(job).deepen(read_opening(job.input.opening), job.shard(GROUPS))
write_covers(job.output.pieces, covers)
