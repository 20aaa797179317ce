"""The problem file with the fitted ranges, and the figure of the fit."""

from pathlib import Path

from kernelmpc.core.files import read_json, write_text
from kernelmpc.identification.fit import Fit
from kernelmpc.identification.fitted_file import fitted_text
from kernelmpc.model.reader import ProblemFile
from kernelmpc.run import figure_style
from kernelmpc.run.figure_fit import fit_figure
from kernelmpc.run.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

file = ProblemFile(Path(job.params["problem"]))
spec, fit = file.read(job.params["overrides"]), Fit.model_validate(read_json(job.input.fit))
figure_style.save(fit_figure(job.input.residuals, spec), job.output["files"], spec.figures.dpi)
write_text(job.output.fitted, fitted_text(file.path, spec, fit, job.output.fitted.parent))
