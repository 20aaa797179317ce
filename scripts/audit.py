"""A sample of the solves, repeated by IPOPT."""

from kernelmpc.certify.audit import audit
from kernelmpc.core.files import write_json
from kernelmpc.core.progress import say
from kernelmpc.run.artifacts import read_cases
from kernelmpc.run.job import Job
from kernelmpc.simulation.cases import BOX

job = Job(snakemake)  # type: ignore[name-defined]

cases = read_cases(job.input["cases"])
record = audit(job.reference, job.params["reach"]["seed"], cases.start[cases.kind == BOX])
write_json(job.output.audit, record)
solves = record["cold"] + record["warm"] - record["unchecked"]
poorer, unchecked = record["poorer"] + record["fails"], record["unchecked"]
passed = f"passed on {solves} solves" + f", {poorer} with a dearer plan" * bool(poorer)
passed += f". IPOPT itself failed on {unchecked} more" * bool(unchecked)
say(f"Audit against IPOPT: {record['failure'] or passed}")
