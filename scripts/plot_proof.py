"""The figure of the proved pieces, as PDF and PNG."""

from kernelmpc.report import style
from kernelmpc.report.proof_figure import proof_figure
from kernelmpc.workflow.job import job
from kernelmpc.workflow.proof_files import read_pieces

with job() as j:
    look, units = j.settings("figures")["spec"], j.settings("labels")["units"]
    pieces, proof = read_pieces(j.input.pieces)
    if found := proof["counterexample"]:
        names, values = j.model.arguments + j.model.unknowns, found["start"] + found["unknowns"]
        found = dict(zip(names, values, strict=True))
    figure = proof_figure(proof, pieces, found, units, look["width"], look["axes"])
    style.save(figure, j.output["files"], look["dpi"])
