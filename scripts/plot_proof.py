"""The figure of the proved pieces, as PDF and PNG."""

from kernelmpc.run import figure_style
from kernelmpc.run.figure_proof import proof_figure
from kernelmpc.run.job import Job
from kernelmpc.run.proof_files import read_pieces

job = Job(snakemake)  # type: ignore[name-defined]

look, units = job.params["figures"]["spec"], job.params["labels"]["units"]
pieces, proof = read_pieces(job.input.pieces)
found = None
if run := proof.counterexample:
    names, values = job.model.arguments + job.model.unknowns, run.start + run.unknowns
    found = dict(zip(names, values, strict=True))
figure = proof_figure(proof, pieces, found, units, look["width"], look["axes"])
figure_style.save(figure, job.output["files"], look["dpi"])
