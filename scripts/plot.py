"""One figure, as PDF and PNG."""

import numpy as np

from kernelmpc.certify.comparison_file import Comparison
from kernelmpc.core.files import read_json
from kernelmpc.core.tables import read_table
from kernelmpc.run import figure_style
from kernelmpc.run.artifacts import read_boxes, read_cases
from kernelmpc.run.figure_law import law_figure
from kernelmpc.run.figure_plants import plants_figure
from kernelmpc.run.figure_progress import rounds_figure
from kernelmpc.run.figure_time import runs_figure, scenarios_figure
from kernelmpc.run.job import Job
from kernelmpc.run.round_files import read_law, read_rounds
from kernelmpc.simulation.paths import Paths

job = Job(snakemake)  # type: ignore[name-defined]

look, units = job.params["figures"]["spec"], job.params["labels"]["units"]
paths, width = Paths.read(job.input.paths), look["width"]
match job.wildcards["figure"]:
    case "law":
        boxes, candidates = read_boxes(job.input.hulls), read_cases(job.input["candidate_table"])
        law, record = read_law(job.input.controller), read_json(job.input.certificate)
        runs = record["claims"][0]["failed_runs"] if record["claims"] else [record["failure"]]
        failed = np.reshape([run["start"] for run in runs if run["start"]], (-1, job.model.nz))
        figure = law_figure(
            job.reference, law, boxes, candidates, units, width, look["axes"], failed, paths
        )
    case "trajectories":
        tracking = Comparison.model_validate(read_json(job.input.comparison)).tracking
        tolerances = {name: output.tolerance for name, output in tracking.items()}
        figure = runs_figure(job.problem, paths, units, width, tolerances)
    case "scenarios":
        drawn = zip(job.model.spec.scenarios, map(Paths.read, job.input["scenarios"]), strict=True)
        figure = scenarios_figure(job.problem, dict(drawn), units, width)
    case "plants":
        figure = plants_figure(job.model, read_table(job.input.plants)[0], units, width)
    case _:
        figure = rounds_figure(job.model, read_rounds(job), units, width)
figure_style.save(figure, job.output["files"], look["dpi"])
