"""The goal of the proof, and its first pieces."""

from kernelmpc.certify.prover import Opening, budget_of
from kernelmpc.run.job import Job
from kernelmpc.run.proof_files import write_parts
from kernelmpc.run.round_files import best_prover

job = Job(snakemake)  # type: ignore[name-defined]

write_parts(job.output.opening, Opening, [best_prover(job).open(budget_of(job.spec))])
