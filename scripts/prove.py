"""The outcome of the proof, and the pieces on which it holds."""

from kernelmpc.certify.prover import budget_of
from kernelmpc.core.controller_file import law_hash
from kernelmpc.core.files import write_json
from kernelmpc.run.job import Job
from kernelmpc.run.proof_files import write_pieces
from kernelmpc.run.round_files import best_prover

job = Job(snakemake)  # type: ignore[name-defined]

prover = best_prover(job)
proof = prover.prove(budget_of(job.spec), job.threads)
write_pieces(job.output.pieces, proof)
marks = {"key": job.params["design"]["key"], "law": law_hash(prover.law)}
write_json(job.output.outcome, marks | {"proof": proof.record().model_dump()})
