"""The final law beside its MPC: how closely it tracks, and how it stands faults the model lacks."""

from kernelmpc.base.files import write_json
from kernelmpc.verify.stress import side_by_side
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.rounds import read_law

job = Job(snakemake)  # type: ignore[name-defined]

law = read_law(job.input.fit)
comparison, paths = side_by_side(job.reference, job.spec, law, job.survey)
write_json(job.output.comparison, comparison.model_dump())
paths.write(job.output.paths, job.model)
