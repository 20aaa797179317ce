"""The outcome of the proof, and the pieces on which it holds."""

from kernelmpc.base.files import write_json
from kernelmpc.controller.file import law_hash
from kernelmpc.workflow.job import job
from kernelmpc.workflow.proof_files import read_covers, read_opening, write_pieces
from kernelmpc.workflow.rounds import best_prover

with job() as j:
    prover = best_prover(j)
    proof = prover.conclude(read_opening(j.input.opening), read_covers(j.input["shards"]))
    write_pieces(j.output.pieces, proof)
    marks = {"key": j.settings("design")["key"], "law": law_hash(prover.law)}
    write_json(j.output.outcome, marks | {"proof": proof.record()})
