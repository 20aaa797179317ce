"""One shard of the pieces that are still open."""

from kernelmpc.certify.prover import GROUPS
from kernelmpc.run.job import Job
from kernelmpc.run.proof_files import read_opening, write_covers
from kernelmpc.run.round_files import best_prover

job = Job(snakemake)  # type: ignore[name-defined]

covers = best_prover(job).deepen(read_opening(job.input.opening), job.shard(GROUPS))
write_covers(job.output.pieces, covers)
