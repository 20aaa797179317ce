"""Which rounds there are, and what each takes from those before it."""

from itertools import count

from kernelmpc.simulation.records import Action, Round, best_round

ROUND = f"{OUT}/rounds/{{round}}"
DESIGN_SETTINGS = context("design") | implied(survey=SURVEY)
DESIGN_DATA = DESIGN_SETTINGS | implied(
    candidate_table=CANDIDATES,
    cases=result("candidates", "cases.parquet"),
    jump=result("candidates", "jump.json"),
    mpc_labels=result("reach", "labels.parquet"),
    audit=AUDIT,
)
ENDINGS = Action.FINISH, Action.GIVE_UP


def in_round(wildcards, round, name):
    return f"{folder_of('design', wildcards)}/rounds/{round}/{name}"


def earlier_verdicts(wildcards):
    return [in_round(wildcards, round, "verdict.json") for round in range(int(wildcards.round))]


def earlier_rounds(wildcards):
    """The files that hold the design's state at the start of a round."""
    number = int(wildcards.round)
    if not number:
        return {}
    return implied(
        verdicts=earlier_verdicts(wildcards),
        fits=[in_round(wildcards, round, "fit.json") for round in range(number)],
        last_points=in_round(wildcards, number - 1, "points.parquet"),
        last_counterexamples=in_round(wildcards, number - 1, "counterexamples.parquet"),
    )


def before_round(wildcards):
    return earlier_verdicts(wildcards)[-1:] or AUDIT(wildcards)


def record(path, wildcards):
    """What a checkpoint wrote, if it belongs to the present settings."""
    return results_folder.current(path, settings_of(wildcards).key("design"))


def fresh_record(checkpoint, wildcards, **more):
    """Wait for a checkpoint, and read its first output. A sweep's failed design has none."""
    path = Path(checkpoint.get(**dict(wildcards.items()) | more).output[0])
    if not (found := record(path, wildcards)) and not has_failed(wildcards):
        raise WorkflowError(f"{path} is damaged or stale. Delete it, and run again.")
    return found


def all_verdicts(wildcards):
    """The verdicts up to the one that ends the loop.

    Earlier rounds are skipped by reading them. Asking the checkpoint for each would make a run
    with nothing to do slow, and lets Snakemake reuse the files of a killed job.
    """
    verdicts = []
    for round in count():
        verdict = record(on_disk(in_round(wildcards, round, "verdict.json")), wildcards)
        if DRAWING:
            # Before any run, two rounds show the loop and all that follows it.
            verdict = verdict or {"next": Action.FINISH if round else None, "points": round}
        elif not verdict or verdict["next"] in ENDINGS:
            verdict = fresh_record(checkpoints.verify, wildcards, round=round)
        if not verdict:
            return []
        verdicts.append(verdict)
        if verdict["next"] in ENDINGS:
            return verdicts


def every_round(name):
    return lambda wildcards: [
        in_round(wildcards, round, name) for round in range(len(all_verdicts(wildcards)))
    ]


def last_verdict(wildcards):
    return every_round("verdict.json")(wildcards)[-1:]


def best_among(verdicts, wildcards):
    best = best_round([Round.model_validate(verdict) for verdict in verdicts])
    return in_round(wildcards, best.round, "fit.json")


def best_fit(wildcards):
    """The law that the certificate is about."""
    verdicts = all_verdicts(wildcards)
    return best_among(verdicts, wildcards) if verdicts else []


def leave_best_law(wildcards, verdict):
    """After each round, so that a run that ends early leaves a controller, however it ends."""
    if not has_failed(wildcards):
        verdicts = map(read_json, [*map(on_disk, earlier_verdicts(wildcards)), Path(verdict)])
        fit, folder = best_among(verdicts, wildcards), folder_of("design", wildcards)
        results_folder.leave_uncertified(on_disk(fit), on_disk(folder))


def proof_outcome(wildcards):
    wanted = settings_of(wildcards).spec.verify.proof != "off"
    return result("design", "proof/outcome.json")(wildcards) if wanted else []


def proof_found(wildcards):
    """An outcome that exists is just read. Snakemake would not come back to a second checkpoint."""
    found = record(on_disk(proof_outcome(wildcards)), wildcards)
    if DRAWING and not found:
        return {"status": "proved", "pieces": 1}
    return (found or fresh_record(checkpoints.prove, wildcards))["proof"]


def is_certified(wildcards):
    if all_verdicts(wildcards)[-1]["next"] != Action.FINISH:
        return False
    return SPEC.verify.proof != "required" or proof_found(wildcards)["status"] == "proved"


def if_certified(files, otherwise):
    return lambda wildcards: files if is_certified(wildcards) else otherwise
