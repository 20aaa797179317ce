"""The final law beside its MPC: how closely it tracks, and how it stands faults the model lacks."""

from kernelmpc.base.files import read_json, write_json
from kernelmpc.verify.stress import side_by_side
from kernelmpc.verify.verdict import best_round
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.round_files import read_law

job = Job(snakemake)  # type: ignore[name-defined]

law = read_law(job.input["fits"][best_round(list(map(read_json, job.input["verdicts"])))])
comparison, paths = side_by_side(job.reference, job.spec, law, job.survey)
write_json(job.output.comparison, comparison.model_dump())
paths.write(job.output.paths, job.model)
