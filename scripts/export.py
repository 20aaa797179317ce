"""The C code of a certified controller."""

from kernelmpc.base.files import read_json, write_text
from kernelmpc.export.package import export_files
from kernelmpc.workflow.artifacts import read_cases
from kernelmpc.workflow.job import job
from kernelmpc.workflow.round_files import read_law

with job() as j:
    law, certificate = read_law(j.input.controller), read_json(j.input.certificate)
    states, units = read_cases(j.input["candidate_table"]).start, j.settings("labels")["units"]
    settling = j.survey.settling and j.survey.settling.for_law(pinned=law.pinned)
    files = export_files(j.problem, j.spec, units, law, certificate, states, settling)
    for name, text in files.items():
        write_text(getattr(j.output, name), text)
