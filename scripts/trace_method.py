"""One method of the comparison, point by point."""

from kernelmpc.base.progress import say
from kernelmpc.base.tables import write_table
from kernelmpc.studies.recipes import trace
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

method, most = job.wildcards["method"], job.params["compare"]["points"]
write_table(job.output.trace, {**trace(job.problem, job.spec, method, most)}, [])
say(f"Compared: {method}")
