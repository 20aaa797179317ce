"""The final law beside its MPC: on drawn plants, in scenarios, and under faults."""

from kernelmpc.certify.comparison import SideBySide
from kernelmpc.core.files import write_json
from kernelmpc.core.tables import write_table
from kernelmpc.run.job import Job
from kernelmpc.run.round_files import read_law
from kernelmpc.simulation.requirements import Requirements

job = Job(snakemake)  # type: ignore[name-defined]

requirements = Requirements(job.problem, job.spec, job.survey)
both = SideBySide(job.reference, requirements, read_law(job.input.fit))
write_json(job.output.comparison, both.record().model_dump())
both.paths().write(job.output.paths, job.model)
write_table(job.output.plants, both.plants(), job.model.unknowns)
for index, path in enumerate(job.output["scenarios"]):
    both.scenario(index).write(path, job.model)
