"""The final law beside its MPC: how closely it tracks, and how it stands faults the model lacks."""

from kernelmpc.certify.stress import side_by_side
from kernelmpc.core.files import write_json
from kernelmpc.run.job import Job
from kernelmpc.run.round_files import read_law

job = Job(snakemake)  # type: ignore[name-defined]

law = read_law(job.input.fit)
comparison, paths = side_by_side(job.reference, job.spec, law, job.survey)
write_json(job.output.comparison, comparison.model_dump())
paths.write(job.output.paths, job.model)
