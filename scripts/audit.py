"""A sample of the solves, repeated by IPOPT."""

from kernelmpc.base.files import write_json
from kernelmpc.base.progress import say
from kernelmpc.reach.cases import BOX
from kernelmpc.verify.audit import audit
from kernelmpc.workflow.artifacts import read_cases
from kernelmpc.workflow.job import job

with job() as j:
    cases = read_cases(j.input["cases"])
    record = audit(j.reference, j.settings("reach")["seed"], cases.start[cases.kind == BOX])
    write_json(j.output.audit, record)
    solves = record["cold"] + record["warm"]
    poorer = record["poorer"] + record["fails"]
    passed = f"passed on {solves} solves" + f", {poorer} with a dearer plan" * bool(poorer)
    say(f"Audit against IPOPT: {record['failure'] or passed}")
