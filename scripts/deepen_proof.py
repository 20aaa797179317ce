"""One shard of the pieces that are still open."""

from kernelmpc.proof.prover import GROUPS
from kernelmpc.workflow.job import job
from kernelmpc.workflow.proof_files import read_opening, write_covers
from kernelmpc.workflow.rounds import best_prover

with job() as j:
    covers = best_prover(j).deepen(read_opening(j.input.opening), j.shard(GROUPS))
    write_covers(j.output.pieces, covers)
