"""How a job finds its settings, and the results of earlier stages."""

from kernelmpc.core.files import read_json, write_text
from kernelmpc.run import results_folder


def result(stage, name):
    """An input that the given stage writes."""
    return lambda wildcards: f"{folder_of(stage, wildcards)}/{name}"


def settings_file(stage):
    """The input that holds a job's settings. Its name changes with them, and with the library.

    Snakemake sees changed `params` only while it has its records in .snakemake/. With those, a
    results folder that was copied elsewhere would keep the certificate of another problem.
    """

    def path(wildcards):
        name = results_folder.settings_file(stage, settings_of(wildcards).key(stage))
        return f"{folder_of(stage, wildcards)}/{name}"

    return path


def context(stage):
    """What nearly every job reads: its settings, and the terminal ingredients."""
    return implied(settings=settings_file(stage), terminal=TERMINAL)


def start_mark(wildcards):
    """An input that is newer than every result, and counts only while the settings file is missing.

    Without its records, Snakemake would take that file for a deleted intermediate and do nothing.
    """
    allow_threads()
    written = on_disk(settings_file(wildcards.stage)(wildcards)).exists()
    return ancient(STARTED) if written else STARTED


def record_settings(wildcards, log):
    settings, folder = settings_of(wildcards), on_disk(folder_of(wildcards.stage, wildcards))
    results_folder.write_settings(folder, wildcards.stage, settings.content, settings.file.path)
    write_text(Path(log[0]), f"Done: wrote the settings of the stage {wildcards.stage}\n")
