"""controller.json and certificate.json. The certificate goes first and comes last."""

import json
from dataclasses import replace

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import read_json, sha256, write_json
from kernelmpc.controller.file import read_controller, save
from kernelmpc.design.jumps import find_jump
from kernelmpc.export.source import CSource
from kernelmpc.verify.certificate import certificate
from kernelmpc.verify.verdict import PASSED, best_round
from kernelmpc.workflow.artifacts import read_cases, read_counts
from kernelmpc.workflow.job import job
from kernelmpc.workflow.results import retract

with job() as j:
    retract(j.output.certificate.parent)
    verdicts = [read_json(path) for path in j.input["verdicts"]]
    if any(verdict["key"] != j.settings("design")["key"] for verdict in verdicts):
        raise KernelMpcError(
            "some rounds are left from other settings. Delete rounds/, and run again."
        )
    controller = read_controller(j.input["fits"][best_round(verdicts)])
    save(j.output.controller, replace(controller, certified=verdicts[-1]["status"] == PASSED))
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
        "c_source": sha256(CSource(j.problem, j.spec, controller.law).code()),
    }
    data = [j.input.cases, j.input.candidate_table]
    record = certificate(
        j.problem,
        j.spec,
        controller.law,
        verdicts,
        read_json(j.input.audit),
        read_counts(data),
        hashes,
    )
    if not record["certified"]:
        tables = [read_cases([path]) for path in data]
        jumps = (find_jump(j.reference.mpc, cases.start, cases.mpc_input) for cases in tables)
        record["jump"] = next(filter(None, jumps), None)
    write_json(j.output.certificate, record)
