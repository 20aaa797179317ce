"""The design's data and its `State`, from and to the files of the workflow."""

from pathlib import Path

from kernelmpc.certify.audit import Audit, weighed
from kernelmpc.certify.certificate_file import ProofRecord
from kernelmpc.certify.proof_outcome import NOT_APPLICABLE, Proof
from kernelmpc.certify.prover import Prover
from kernelmpc.core.controller import Controller
from kernelmpc.core.controller_file import law_hash, read_controller, save
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import read_json, write_text
from kernelmpc.core.law import Law
from kernelmpc.core.tables import read_table
from kernelmpc.design import loop
from kernelmpc.design.data import DesignData
from kernelmpc.design.interpolate import Fit
from kernelmpc.design.jumps import Jump
from kernelmpc.design.state import State
from kernelmpc.run.artifacts import read_cases, read_labels, write_cases, write_states
from kernelmpc.run.job import Job
from kernelmpc.simulation.records import Round
from kernelmpc.simulation.requirements import allowed_gap


def design_data(job: Job) -> DesignData:
    def build() -> DesignData:
        jump = read_json(job.input.jump)
        return DesignData(
            job.reference,
            job.spec,
            job.survey,
            cases=read_cases(job.input["cases"]),
            candidates=read_cases(job.input["candidate_table"]),
            labels=read_labels(job.input.mpc_labels),
            jump=Jump.model_validate(jump) if jump else None,
            audit_failure=weighed_audit(job)["failure"],
        )

    return job.kept("design data", build, "design", job.input.cases, job.input.audit)


def weighed_audit(job: Job) -> Audit:
    """The audit is older than the cost gap, which decides whether its poorer minima matter."""
    gap = allowed_gap(job.problem, job.spec.verify, job.spec.export.precision)
    return weighed(read_json(job.input.audit), lambda cost: gap.absolute + gap.relative * abs(cost))


def read_law(path: Path) -> Law:
    return read_controller(path).law


def read_fit(path: Path, points: Path) -> Fit:
    return Fit(read_law(path), read_labels(points))


def write_fit(job: Job, fit: Fit) -> None:
    model = job.model
    write_states(job.output.points, model, fit.points.states, fit.points.inputs)
    names = tuple(model.arguments), tuple(model.inputs)
    save(job.output.fit, Controller(job.spec.name, *names, fit.law, False))


def read_rounds(job: Job) -> tuple[Round, ...]:
    """The verdicts among the job's inputs, which must all be those of the same settings."""
    documents = [read_json(path) for path in job.input["verdicts"]]
    keys = {document["key"] for document in documents}
    if len(keys | {job.params.get("design", {}).get("key")} - {None}) > 1:
        cause = "some rounds are left from other settings"
        raise KernelMpcError(f"{cause}. Delete rounds/, and run again.")
    return tuple(Round.model_validate(document) for document in documents)


def write_round(job: Job, state: State) -> None:
    write_cases(job.output.counterexamples, job.model, state.cases, samples=state.samples)
    verdict = state.rounds[-1].updated(key=job.params["design"]["key"])
    write_text(job.output.verdict, verdict.model_dump_json(indent=1) + "\n")


def read_state(job: Job, data: DesignData) -> State:
    """The state after the last round, with what this round's earlier steps have added to it."""
    state = loop.start(data)
    if rounds := read_rounds(job):
        path, laws = job.input.last_counterexamples, tuple(map(read_law, job.input["fits"]))
        fit = Fit(laws[-1], read_labels(job.input.last_points))
        cases, samples = read_cases([path]), read_table(path)[1]["samples"]
        state = State(fit, cases, samples, rounds, laws, rounds[-1].next)
    if job.input["new_cases"]:
        cases = read_cases(job.input["new_cases"])
        state = state.with_cases(cases, len(cases))
    return state


def best_prover(job: Job) -> Prover:
    """For the law that the certificate will be about."""
    return Prover(job.problem, job.spec, read_law(job.input.fit), job.reference.counts)


def proof_record(job: Job, law: Law) -> ProofRecord:
    if not job.input["proof"]:
        return Proof(NOT_APPLICABLE, "verify.proof is off").record()
    found = read_json(job.input.proof)
    if (found["key"], found["law"]) != (job.params["design"]["key"], law_hash(law)):
        raise KernelMpcError("the proof is that of another law. Delete proof/, and run again.")
    return ProofRecord.model_validate(found["proof"])
