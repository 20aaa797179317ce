"""controller.json and certificate.json. The certificate goes first and comes last."""

import json
from dataclasses import replace

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import read_json, sha256, write_json
from kernelmpc.controller.file import read_controller, save
from kernelmpc.export.source import CSource
from kernelmpc.verify.certificate import certificate, is_certified
from kernelmpc.verify.verdict import best_round
from kernelmpc.workflow.artifacts import read_counts
from kernelmpc.workflow.job import job
from kernelmpc.workflow.results import retract
from kernelmpc.workflow.rounds import proof_record, weighed_audit

with job() as j:
    retract(j.output.certificate.parent)
    verdicts = [read_json(path) for path in j.input["verdicts"]]
    if any(verdict["key"] != j.settings("design")["key"] for verdict in verdicts):
        raise KernelMpcError(
            "some rounds are left from other settings. Delete rounds/, and run again."
        )
    controller = read_controller(j.input["fits"][best_round(verdicts)])
    source, proof = CSource(j.problem, j.spec, controller.law), proof_record(j, controller.law)
    certified = is_certified(j.spec, verdicts, proof)
    save(j.output.controller, replace(controller, certified=certified, loop=source.loop))
    specs = [
        j.settings("model")["spec"],
        j.settings("model")["fingerprint"],
        j.settings("design")["spec"],
    ]
    if specs[1]:
        # The fingerprint stands for a Python model, wherever its file lies.
        specs[0]["plant"]["python"] = None
    hashes = {
        "problem": sha256(json.dumps(specs)),
        "controller": sha256(j.output.controller.read_bytes()),
        "c_source": sha256(source.code()),
        "c_step": sha256(source.step()),
    }
    data = [j.input.cases, j.input.candidate_table]
    record = certificate(
        j.problem,
        j.spec,
        controller.law,
        verdicts,
        weighed_audit(j),
        replace(j.survey, notices=j.settings("design")["notices"] + j.survey.notices),
        proof,
        read_counts(data),
        hashes,
    )
    if not record["certified"]:
        record["jump"] = read_json(j.input.jump)
    write_json(j.output.certificate, record)
