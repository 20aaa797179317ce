"""Reads the problem, and gives every rule its settings and its command."""

import json
import logging
import os
import subprocess
import sys
import time
from pathlib import Path

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.native import compiler
from kernelmpc.mpc.check import check
from kernelmpc.base.progress import say
from kernelmpc.report.words import notices
from kernelmpc.base.files import write_text
from kernelmpc.workflow.results import retract
from kernelmpc.workflow.settings import Settings, shard_count

HOME = Path(workflow.basedir)


def problem_path():
    """The user's file replaces config.yaml whole, so Snakemake's merged `config` is not used."""
    given = workflow.overwrite_configfiles
    if len(given) > 1:
        raise KernelMpcError("give one problem file, not several")
    return Path(given[0] if given else os.environ.get("KERNELMPC_PROBLEM", HOME / "config.yaml"))


def checked_problem():
    try:
        return check(problem_path(), workflow.config_settings.config)
    except KernelMpcError as error:
        say(f"Error: {error}")
        # Snakemake would dress any exception in a traceback.
        os._exit(1)


CHECKED = checked_problem()
SPEC, MODEL = CHECKED.spec, CHECKED.problem.model
SETTINGS = Settings(SPEC, MODEL, HOME / "scripts")
OUT = f"results/{SPEC.name}"
# One thread for linear algebra, so that no result depends on the number of cores.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
FAILED_RULES = []
STARTED = f".snakemake/started/{SPEC.name}"
if workflow.is_main_process:
    write_text(Path(STARTED), time.ctime())


wildcard_constraints:
    round=r"\d+",
    shard=r"\d+",
    shards=r"\d+",
    stage=r"[a-z]+",
    key=r"[0-9a-f]{16}",


def worth_showing(record):
    """The jobs say what they do and why they fail. Snakemake's account would bury that."""
    return record.levelno > logging.INFO and not FAILED_RULES


onstart:
    if not workflow.output_settings.verbose:
        logger.addFilter(worth_showing)
    for notice in notices(CHECKED):
        say(notice)
    if not compiler.available():
        say("There is no C compiler, so CasADi's solvers do all the work. This is much slower.")


def launch(rule, input, output, wildcards):
    """Run the rule's script, and tell it its files by name.

    No shell is involved, so no path needs quoting. Snakemake's `script:` fails where the path of
    Python holds a space, and `shell:` buries a job's message under its command.
    """
    parts = {"input": input, "output": output, "wildcards": wildcards}
    job = {name: dict(part.items()) for name, part in parts.items()}
    job |= {"problem": str(CHECKED.file.path), "overrides": workflow.config_settings.config}
    # -P keeps scripts/select.py from hiding Python's own `select`.
    command = [sys.executable, "-P", HOME / "scripts" / f"{rule}.py"]
    done = subprocess.run(command, input=json.dumps(job), text=True, env=os.environ | ONE_THREAD)
    if done.returncode:
        if done.returncode != 1:
            say(f"Rule {rule} ended with status {done.returncode}.")
        FAILED_RULES.append(rule)
        raise WorkflowError(f"rule {rule} failed")


def settings(*stages):
    """The inputs through which a rule depends on these stages' settings and source."""
    return {stage: f"{OUT}/settings/{stage}-{SETTINGS.key(stage)}.json" for stage in stages}


def problem(*stages):
    """The inputs from which a script builds the problem."""
    return settings("model", "reach", *stages) | {"terminal": f"{OUT}/terminal.json"}


def shard_files(folder, runs, name):
    count = shard_count(MODEL, SPEC, runs)
    return [f"{folder}/{shard}-of-{count}/{name}" for shard in range(count)]


def start_mark(wildcards):
    """An input that is newer than every result, and counts only while the settings file is missing.

    Without its records, Snakemake would take that file for a deleted intermediate and do nothing.
    """
    written = Path(f"{OUT}/settings/{wildcards.stage}-{wildcards.key}.json").exists()
    return ancient(STARTED) if written else STARTED


rule write_settings:
    input:
        start_mark,
    output:
        f"{OUT}/settings/{{stage}}-{{key}}.json",
    run:
        path = Path(output[0])
        if wildcards.stage == "design":
            retract(Path(OUT))
        # With the old file gone, a return to the old settings is a change too.
        for old in path.parent.glob(f"{wildcards.stage}-*.json"):
            old.unlink()
        write_text(path, json.dumps(SETTINGS.content[wildcards.stage], indent=1))
