"""Which rounds there are, and what each takes from the one before it."""

from itertools import count

from kernelmpc.proof.outcome import PROVED
from kernelmpc.verify.verdict import GOING_ON, earned
from kernelmpc.verify.binomial import attempt_samples, claims
from kernelmpc.workflow.results import current

ROUND = f"{OUT}/rounds/{{round}}"
ATTEMPT_RUNS = attempt_samples(SPEC.verify, MODEL.nz, 1)
DESIGN_SETTINGS = {"settings": settings_file("design"), "terminal": TERMINAL}
SURVEY = {"survey": rules.sample.output.survey}
DESIGN_DATA = DESIGN_SETTINGS | dict(rules.collect.output.items()) | SURVEY
ATTEMPT_DATA = DESIGN_SETTINGS | SURVEY | {
    "fit": f"{ROUND}/fit.json",
    "screening": f"{ROUND}/screening.json",
    "audit": rules.audit.output.audit,
}


def last_round(wildcards):
    """Every file that a round takes from the one before it."""
    if wildcards.round == "0":
        return {}
    folder = ROUND.format(round=int(wildcards.round) - 1)
    names = ("fit.json", "points.parquet", "verdict.json", "counterexamples.parquet")
    return {f"last_{name.partition('.')[0]}": f"{folder}/{name}" for name in names}


def record(path):
    """What a checkpoint wrote, if it belongs to the present settings."""
    return current(path, SETTINGS.key("design"))


def fresh_record(checkpoint, **wildcards):
    """Wait for a checkpoint, and read its first output."""
    path = Path(checkpoint.get(**wildcards).output[0])
    if not (found := record(path)):
        raise WorkflowError(f"{path} is damaged or stale. Delete it, and run again.")
    return found


def final_verdict():
    """The verdict that ends the loop.

    Failed rounds are skipped by reading them. Asking the checkpoint for each would make a run
    with nothing to do slow, and lets Snakemake reuse the files of a killed job.
    """
    for round in count():
        verdict = record(on_disk(f"{ROUND.format(round=round)}/verdict.json"))
        if not verdict or verdict["status"] not in GOING_ON:
            verdict = fresh_record(checkpoints.verify, round=round)
            if verdict["status"] not in GOING_ON:
                return verdict


def tallies(wildcards, claim):
    return shard_files(f"{ROUND.format(round=wildcards.round)}/{claim}", ATTEMPT_RUNS, "tally.parquet")


def attempt_shards(wildcards):
    """An attempt that is worth splitting gets its shards once it is known to be due."""
    if shard_count(MODEL, SPEC, ATTEMPT_RUNS) == 1:
        return {}
    path = f"{ROUND.format(round=wildcards.round)}/plan.json"
    plan = record(on_disk(path)) or fresh_record(checkpoints.plan_attempt, round=wildcards.round)
    due = claims(SPEC.verify) if plan["due"] else []
    return {"plan": path} | {claim: tallies(wildcards, claim) for claim in due}


def every_round(name):
    return lambda _: expand(f"{ROUND}/{name}", round=range(final_verdict()["round"] + 1))


def proved_if_required():
    return SPEC.verify.proof != "required" or fresh_record(checkpoints.prove)["proof"]["status"] == PROVED


def if_certified(files, otherwise):
    return lambda _: files if earned(final_verdict()) and proved_if_required() else otherwise
