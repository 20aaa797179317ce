"""The figure of the proved pieces, as PDF and PNG."""

from kernelmpc.report import style
from kernelmpc.report.proof_figure import proof_figure
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.proof_files import read_pieces

job = Job(snakemake)  # type: ignore[name-defined]

look, units = job.params["figures"]["spec"], job.params["labels"]["units"]
pieces, proof = read_pieces(job.input.pieces)
if found := proof["counterexample"]:
    names, values = job.model.arguments + job.model.unknowns, found["start"] + found["unknowns"]
    found = dict(zip(names, values, strict=True))
figure = proof_figure(proof, pieces, found, units, look["width"], look["axes"])
style.save(figure, job.output["files"], look["dpi"])
