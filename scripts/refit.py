"""The round's law, and how it fares on the design data."""

from kernelmpc.base.tables import read_table
from kernelmpc.design.refit import refit
from kernelmpc.design.select import Selection
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.round_files import write_fit, write_screening
from kernelmpc.workflow.rounds import design_data, last_fit, last_verdict

job = Job(snakemake)  # type: ignore[name-defined]

data, table = design_data(job), read_table(job.input.labels)[0]
selection, labels = Selection(table["states"], table["score"]), table["inputs"]
round_, last = int(job.wildcards["round"]), last_verdict(job)
fit, screening = refit(data, last_fit(job, data), selection, labels, round_, last, job.threads)
write_fit(job.output.fit, job.output.points, job.spec.name, job.model, fit)
write_screening(job.output.screening, screening)
