"""One figure, as PDF and PNG."""

import numpy as np

from kernelmpc.base.files import read_json
from kernelmpc.report import style
from kernelmpc.report.law_figure import law_figure
from kernelmpc.report.progress_figures import rounds_figure
from kernelmpc.report.time_figure import time_figure
from kernelmpc.workflow.artifacts import read_boxes, read_cases
from kernelmpc.workflow.job import job
from kernelmpc.workflow.round_files import read_law

with job() as j:
    look, units = j.settings("figures")["spec"], j.settings("labels")["units"]
    law, width = read_law(j.input.controller), look["width"]
    match j.wildcards["figure"]:
        case "law":
            boxes, candidates = read_boxes(j.input.hulls), read_cases(j.input["candidate_table"])
            record = read_json(j.input.certificate)
            runs = record["claims"][0]["failed_runs"] if record["claims"] else [record["failure"]]
            failed = np.reshape([run["start"] for run in runs if run["start"]], (-1, j.model.nz))
            figure = law_figure(
                j.reference, law, boxes, candidates, units, width, look["axes"], failed
            )
        case "trajectories":
            figure = time_figure(j.reference, law, j.settings("reach")["seed"], units, width)
        case _:
            figure = rounds_figure(j.model, list(map(read_json, j.input["verdicts"])), units, width)
    style.save(figure, j.output["files"], look["dpi"])
