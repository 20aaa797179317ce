"""Reads the problem file, and gives every rule its settings. Nothing is solved here."""

import json
import sys
import time
from pathlib import Path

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
DRAWING = any(word.partition("=")[0] in ("--rulegraph", "--report") for word in sys.argv)


def on_disk(path):
    """Where a path of a rule lies. As a module, this workflow may have been given a prefix."""
    return Path(MODIFIER.modify_path(path))


# Each use of the workflow as a module tells a cluster's nodes of its own problem.
USE = None if STANDALONE else [on_disk("results"), config]
SUBMISSION_VARIABLE = f"KERNELMPC_RUN_{sha256(json.dumps(USE, default=str))[:8]}"
SUBMISSION = None if workflow.is_main_process else Submission.received(SUBMISSION_VARIABLE)


# The rules that have failed, and have told the user why.
FAILED_RULES = []


def stop(error):
    FAILED_RULES.append("all")
    say(f"Error: {error}")
    # Snakemake would dress any other exception in a traceback.
    sys.exit(1)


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
STARTED = f".snakemake/started/{SPEC.name}"
# Snakemake scales this down to --cores.
ALL_CORES = 64
# In MB: for any job that a cluster may get, and for one that holds the MPC's runs or the design data.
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


def settings_of(wildcards):
    return SETTINGS


def folder_of(stage, wildcards):
    return OUT


def has_failed(wildcards):
    """Only a sweep goes on after a job has failed."""
    return False


def implied(**inputs):
    """Inputs on which a rule already depends through its others. A drawing has no arrow for them."""
    return {} if DRAWING else inputs


class YieldingTarget(str):
    """Snakemake gives the default to the next rule as long as the present one counts as false."""

    def __bool__(self):
        return False


def set_default_target():
    """As a module, `all` is the default only of a workflow that has no rule of its own."""
    if not workflow.default_target:
        name = rules.all.rule.name
        workflow.default_target = name if STANDALONE else YieldingTarget(name)
