"""The rules of a design, for a sweep. The wildcard `variant` names the folder of a job's stage."""

from kernelmpc.core.files import write_text
from kernelmpc.run.sweep import FAILURE, failure_in

globals().update(config)
OUT = f"{OUT}/sweep/{{variant}}"


def settings_of(wildcards):
    return SWEEP.design_in(wildcards.variant)


def folder_of(stage, wildcards):
    return SWEEP.folder(settings_of(wildcards), stage)


def has_failed(wildcards):
    folders = SWEEP.folders(settings_of(wildcards), wildcards.variant.partition("-")[0])
    return bool(failure_in(map(on_disk, folders)))


def run_script(name, job):
    """A design that fails leaves its error and empty outputs, so that the table is still made."""
    wildcards = job["wildcards"]
    if not has_failed(wildcards):
        outcome = in_worker(name, job, locate=settings_of(wildcards).locate, hear=lambda _: None)
        if not outcome.error:
            return
        if not outcome.lasting:
            fail(name, outcome.error, unsaid=True)
        write_text(on_disk(OUT.format(variant=wildcards.variant)) / FAILURE, outcome.error)
    for path in job["output"]:
        write_text(Path(path), "")


include: "design.smk"
