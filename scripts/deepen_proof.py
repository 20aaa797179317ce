"""One shard of the pieces that are still open."""

from kernelmpc.certify.proof_search import Cover
from kernelmpc.certify.prover import GROUPS, Opening
from kernelmpc.run.job import Job
from kernelmpc.run.proof_files import read_parts, write_parts
from kernelmpc.run.round_files import best_prover

job = Job(snakemake)  # type: ignore[name-defined]

(opening,) = read_parts(job.input["opening"], Opening)
write_parts(job.output.pieces, Cover, best_prover(job).deepen(opening, job.shard(GROUPS)))
