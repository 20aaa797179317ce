"""The C code of a certified controller."""

from kernelmpc.certify.package import export_files
from kernelmpc.core.controller_file import read_controller
from kernelmpc.core.files import read_json, write_text
from kernelmpc.run.artifacts import read_cases
from kernelmpc.run.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

controller, certificate = read_controller(job.input.controller), read_json(job.input.certificate)
states, units = read_cases(job.input["candidate_table"]).start, job.params["labels"]["units"]
settling = job.survey.settling and job.survey.settling.for_design(job.spec.design)
files = export_files(job.problem, job.spec, units, controller, certificate, states, settling)
for name, text in files.items():
    write_text(job.output.code.with_name(name), text)
