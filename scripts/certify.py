"""controller.json and certificate.json. The certificate goes first and comes last."""

import json
from dataclasses import replace

from kernelmpc.certify.certificate import certificate, is_certified
from kernelmpc.certify.certificate_file import JumpRecord
from kernelmpc.certify.comparison_file import Comparison
from kernelmpc.certify.status_box import status_box
from kernelmpc.core.controller_file import read_controller, save
from kernelmpc.core.files import read_json, sha256, write_json
from kernelmpc.export.source import CSource
from kernelmpc.run.artifacts import read_counts
from kernelmpc.run.job import Job
from kernelmpc.run.results_folder import retract
from kernelmpc.run.round_files import proof_record, read_rounds, weighed_audit

job = Job(snakemake)  # type: ignore[name-defined]

retract(job.output.certificate.parent)
verdicts, controller = read_rounds(job), read_controller(job.input.fit)
source, proof = CSource(job.problem, job.spec, controller.law), proof_record(job, controller.law)
certified = is_certified(job.spec, verdicts, proof)
box = status_box(job.problem, verdicts[-1]) if verdicts[-1].claims else None
save(job.output.controller, replace(controller, certified=certified, loop=source.loop, box=box))
specs = [
    job.params["model"]["spec"],
    job.params["model"]["fingerprint"],
    job.params["design"]["spec"],
]
if specs[1]:
    # The fingerprint stands for a Python model, wherever its file lies.
    specs[0]["plant"]["python"] = None
hashes = {
    "problem": sha256(json.dumps(specs)),
    "controller": sha256(job.output.controller.read_bytes()),
    "c_source": sha256(source.code()),
    "c_step": sha256(source.step()),
}
data = [job.input.references, job.input.cases]
notices = [*job.params["design"]["notices"], *read_json(job.input.notices), *job.survey.notices]
record = certificate(
    job.problem,
    job.spec,
    controller.law,
    verdicts,
    weighed_audit(job),
    replace(job.survey, notices=notices),
    proof,
    read_counts(data),
    hashes,
    units=job.params["labels"]["units"],
    comparison=Comparison.model_validate(read_json(job.input.comparison)),
    jump=(jump := read_json(job.input.jump)) and JumpRecord(**jump),
)
write_json(job.output.certificate, record)
