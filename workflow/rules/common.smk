"""Reads the problem file, and gives every rule its settings. Nothing is solved here."""

import json
import os
import sys
import time
from pathlib import Path

from snakemake.settings.types import DeploymentMethod

from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import read_json, sha256, write_text
from kernelmpc.core.progress import say
from kernelmpc.core import compiler
from kernelmpc.run import results_folder
from kernelmpc.run.cluster import Submission
from kernelmpc.run.settings import Settings
from kernelmpc.run.size import data_megabytes, is_quick
from kernelmpc.run.problem_source import command_source, module_source

HOME = Path(str(workflow.current_basedir)).parent.parent
MODIFIER = workflow.modifier
STANDALONE = MODIFIER.is_main_snakefile()


def on_disk(path):
    """Where a path of a rule lies. As a module, this workflow may have been given a prefix."""
    return Path(MODIFIER.modify_path(path))


# Each use of the workflow as a module tells a cluster's nodes of its own problem.
USE = None if STANDALONE else [on_disk("results"), config]
SUBMISSION_VARIABLE = f"KERNELMPC_RUN_{sha256(json.dumps(USE, default=str))[:8]}"
SUBMISSION = None if workflow.is_main_process else Submission.received(SUBMISSION_VARIABLE)


def stop(error):
    say(f"Error: {error}")
    # Snakemake would dress any exception in a traceback.
    os._exit(1)


def problem_source():
    """The user's file replaces config.yaml whole, so Snakemake's merged `config` is not used."""
    if not STANDALONE:
        return module_source(config)
    files = workflow.overwrite_configfiles or ([SUBMISSION.problem] if SUBMISSION else [])
    return command_source(files, HOME / "config.yaml"), workflow.config_settings.config


def read_settings():
    path = None
    try:
        path, overrides = problem_source()
        settings = Settings(path, overrides, HOME / "scripts")
        if SUBMISSION:
            SUBMISSION.compare(settings.keys)
        return settings
    except KernelMpcError as error:
        if SUBMISSION:
            SUBMISSION.report(error)
        stop(f"{error}{results_folder.left_from_before(on_disk('results'), path) if path else ''}")


SETTINGS = read_settings()
SPEC, MODEL = SETTINGS.spec, SETTINGS.model
OUT = f"results/{SPEC.name}"
TERMINAL = f"{OUT}/terminal.json"
STARTED = f".snakemake/started/{SPEC.name}"
# Snakemake scales this down to --cores.
ALL_CORES = 64
# In MB: for any job, and for one that holds the MPC's runs or the design data.
MEMORY = 1000
DATA_MEMORY = MEMORY + data_megabytes(MODEL, SPEC, SETTINGS.runs)
# A cluster gets no job that would be done before it had left the queue.
QUICK = is_quick(MODEL, SPEC, SETTINGS.runs)

if workflow.is_main_process:
    write_text(on_disk(STARTED), time.ctime())
    Submission(
        str(SETTINGS.file.path),
        SETTINGS.keys,
        compiler.available(),
        str(on_disk(f"{OUT}/logs/node.log")),
    ).publish(SUBMISSION_VARIABLE)
    workflow.register_envvars(SUBMISSION_VARIABLE)


wildcard_constraints:
    round=r"\d+",
    shard=r"\d+",
    shards=r"\d+",
    stage=r"[a-z]+",
    key=r"[0-9a-f]{16}",


def environment(wildcards):
    """Jobs need the installation that read this file. Under `--sdm conda`, Snakemake records it."""
    wanted = DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method
    return sys.prefix if wanted and Path(sys.prefix, "conda-meta").is_dir() else None


def settings_file(stage):
    """An input that changes its name with the settings and source of a stage and those before it.

    Snakemake sees changed `params` only while it has its records in .snakemake/. Without this
    file, a results folder that was copied elsewhere would keep the certificate of another problem.
    """
    return f"{OUT}/{results_folder.settings_file(stage, SETTINGS.key(stage))}"


def start_mark(wildcards):
    """An input that is newer than every result, and counts only while the settings file is missing.

    Without its records, Snakemake would take that file for a deleted intermediate and do nothing.
    """
    written = on_disk(f"{OUT}/{results_folder.settings_file(wildcards.stage, wildcards.key)}").exists()
    return ancient(STARTED) if written else STARTED


def record_settings(stage, log):
    results_folder.write_settings(on_disk(OUT), stage, SETTINGS.content, SETTINGS.file.path)
    write_text(Path(log[0]), f"Done: wrote the settings of the stage {stage}\n")


def method_traces(wildcards):
    """The library's design code takes a second to import, so only `compare` asks for it."""
    from kernelmpc.run.study_recipes import METHODS

    return [f"{OUT}/compare/{method}.parquet" for method in METHODS]


def figure_files(name):
    """A figure's outputs. `snakemake --report` shows the picture."""
    picture = report(f"{OUT}/figures/{name}.png", category="Figures", labels={"figure": name})
    return [f"{OUT}/figures/{name}.pdf", picture]


def table_files(name):
    table = report(f"{OUT}/tables/{name}.csv", category="Tables", labels={"table": name})
    return [table, f"{OUT}/tables/{name}.tex"]
