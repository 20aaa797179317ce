"""The outcome of the proof, and the pieces on which it holds."""

from kernelmpc.base.files import write_json
from kernelmpc.controller.file import law_hash
from kernelmpc.proof.prover import budget_of
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.proof_files import read_covers, read_opening, write_pieces
from kernelmpc.workflow.rounds import best_prover

job = Job(snakemake)  # type: ignore[name-defined]

prover = best_prover(job)
if job.input["shards"]:
    proof = prover.conclude(read_opening(job.input.opening), read_covers(job.input["shards"]))
else:
    proof = prover.prove(budget_of(job.spec), job.threads)
write_pieces(job.output.pieces, proof)
marks = {"key": job.params["design"]["key"], "law": law_hash(prover.law)}
write_json(job.output.outcome, marks | {"proof": proof.record()})
