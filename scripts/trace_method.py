"""One method of the comparison, point by point."""

from kernelmpc.core.progress import say
from kernelmpc.core.tables import write_table
from kernelmpc.run.job import Job
from kernelmpc.run.study_recipes import trace

job = Job(snakemake)  # type: ignore[name-defined]

method, most = job.wildcards["method"], job.params["compare"]["points"]
write_table(job.output.trace, {**trace(job.problem, job.spec, method, most)}, [])
say(f"Compared: {method}")
