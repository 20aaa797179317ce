"""Which rounds there are, and what each takes from those before it."""

from itertools import count

from kernelmpc.simulation.records import Action, Round, best_round
from kernelmpc.run.results_folder import current

ROUND = f"{OUT}/rounds/{{round}}"
DESIGN_SETTINGS = {"settings": settings_file("design"), "terminal": TERMINAL}
SURVEY = {"survey": rules.sample.output.survey}
DESIGN_DATA = {
    **DESIGN_SETTINGS,
    **SURVEY,
    **dict(rules.collect.output.items()),
    "mpc_labels": rules.simulate.output.mpc_labels,
    "audit": rules.audit.output.audit,
}
ENDINGS = Action.FINISH, Action.GIVE_UP


def earlier_rounds(wildcards):
    """The files that hold the design's state at the start of a round."""
    number = int(wildcards.round)
    if not number:
        return {}
    folder = ROUND.format(round=number - 1)
    return {
        "verdicts": expand(f"{ROUND}/verdict.json", round=range(number)),
        "fits": expand(f"{ROUND}/fit.json", round=range(number)),
        "last_points": f"{folder}/points.parquet",
        "last_counterexamples": f"{folder}/counterexamples.parquet",
    }


def record(path):
    """What a checkpoint wrote, if it belongs to the present settings."""
    return current(path, SETTINGS.key("design"))


def fresh_record(checkpoint, **wildcards):
    """Wait for a checkpoint, and read its first output."""
    path = Path(checkpoint.get(**wildcards).output[0])
    if not (found := record(path)):
        raise WorkflowError(f"{path} is damaged or stale. Delete it, and run again.")
    return found


def all_verdicts():
    """The verdicts up to the one that ends the loop.

    Earlier rounds are skipped by reading them. Asking the checkpoint for each would make a run
    with nothing to do slow, and lets Snakemake reuse the files of a killed job.
    """
    verdicts = []
    for round in count():
        verdict = record(on_disk(f"{ROUND.format(round=round)}/verdict.json"))
        if not verdict or verdict["next"] in ENDINGS:
            verdict = fresh_record(checkpoints.verify, round=round)
        verdicts.append(verdict)
        if verdict["next"] in ENDINGS:
            return verdicts


def every_round(name):
    return lambda _: expand(f"{ROUND}/{name}", round=range(len(all_verdicts())))


def best_fit(_):
    """The law that the certificate is about."""
    best = best_round([Round.model_validate(verdict) for verdict in all_verdicts()])
    return f"{ROUND.format(round=best.round)}/fit.json"


def is_certified():
    if all_verdicts()[-1]["next"] != Action.FINISH:
        return False
    return SPEC.verify.proof != "required" or fresh_record(checkpoints.prove)["proof"]["status"] == "proved"


def if_certified(files, otherwise):
    return lambda _: files if is_certified() else otherwise
