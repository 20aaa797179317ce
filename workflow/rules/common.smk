"""Reads the problem, and gives every rule its settings, its resources and its command."""

import atexit
import os
import time
from contextlib import ExitStack
from pathlib import Path

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import read_json, write_text
from kernelmpc.base.progress import WAITING, say, working
from kernelmpc.checks.problem import check
from kernelmpc.native import compiler
from kernelmpc.report.words import notices, verdict_in_words
from kernelmpc.workflow.cluster import Submission
from kernelmpc.workflow.launcher import failures_in, run_script
from kernelmpc.workflow.results import left_from_before, outdated, settings_file, write_settings
from kernelmpc.workflow.settings import Settings, data_megabytes, shard_count
from kernelmpc.workflow.source import command_source, module_source
from kernelmpc.workflow.quiet import SnakemakeFilter

HOME = Path(str(workflow.current_basedir)).parent.parent
MODIFIER = workflow.modifier
STANDALONE = MODIFIER.is_main_snakefile()


def on_disk(path):
    """Where a path of a rule lies. As a module, this workflow may have been given a prefix."""
    return Path(MODIFIER.modify_path(path))


def stop(message):
    say(f"Error: {message}")
    # Snakemake would dress any exception in a traceback.
    os._exit(1)


def problem_source():
    """The user's file replaces config.yaml whole, so Snakemake's merged `config` is not used."""
    try:
        if not STANDALONE:
            return module_source(config)
        files = workflow.overwrite_configfiles or SUBMISSION.problem
        return command_source(files, HOME / "config.yaml"), workflow.config_settings.config
    except KernelMpcError as error:
        stop(error)


def checked_problem():
    """The problem and its settings. A cluster's node must find the same as the submitter did."""
    try:
        with SUBMISSION.following(), working("reading the problem"):
            checked = check(PROBLEM, OVERRIDES)
            settings = Settings(checked.spec, checked.problem.model, HOME / "scripts", checked.file.notices)
            SUBMISSION.compare(settings)
            return checked, settings
    except KernelMpcError as error:
        stop(f"{error}{left_from_before(on_disk('results'), PROBLEM)}")


SUBMISSION = Submission(workflow.is_main_process, None if STANDALONE else [on_disk("results"), config])
PROBLEM, OVERRIDES = problem_source()
CHECKED, SETTINGS = checked_problem()
SPEC, MODEL = CHECKED.spec, CHECKED.problem.model
OUT = f"results/{SPEC.name}"
STARTED = f".snakemake/started/{SPEC.name}"
FAILED_RULES = []
# Snakemake scales this down to --cores.
ALL_CORES = 64
# In MB: for any job, and for one that holds the MPC's runs or the design data.
MEMORY = 1000
DATA_MEMORY = MEMORY + data_megabytes(MODEL, SPEC, SETTINGS.runs)


wildcard_constraints:
    round=r"\d+",
    shard=r"\d+",
    shards=r"\d+",
    stage=r"[a-z]+",
    key=r"[0-9a-f]{16}",


def launch(script, input, output, wildcards, log, threads):
    """Run a script, and tell it its files by name.

    No shell is involved, so no path needs quoting. Snakemake's `script:` fails where the path of
    Python holds a space, and `shell:` buries a job's message under its command.
    """
    parts = {"input": input, "output": output, "wildcards": wildcards}
    job = {name: dict(part.items()) for name, part in parts.items()}
    job |= {"problem": str(PROBLEM), "overrides": OVERRIDES, "threads": threads}
    if not run_script(HOME / "scripts" / f"{script}.py", job, Path(log[0])):
        FAILED_RULES.append(script)
        raise WorkflowError(f"{script} failed. Its log is {log[0]}")


def settings(*stages):
    """The inputs through which a job depends on these stages' settings and source."""
    return {stage: f"{OUT}/{settings_file(stage, SETTINGS.key(stage))}" for stage in stages}


def problem(*stages):
    """The inputs from which a script builds the problem."""
    return settings("model", "reach", *stages) | {"terminal": f"{OUT}/terminal.json"}


def shard_files(folder, runs, name):
    count = shard_count(MODEL, SPEC, runs)
    return [f"{folder}/{shard}-of-{count}/{name}" for shard in range(count)]


def figure_files(name):
    """A figure's outputs. `snakemake --report` shows the picture."""
    picture = report(f"{OUT}/figures/{name}.png", category="Figures", labels={"figure": name})
    return [f"{OUT}/figures/{name}.pdf", picture]


def table_files(name):
    table = report(f"{OUT}/tables/{name}.csv", category="Tables", labels={"table": name})
    return [table, f"{OUT}/tables/{name}.tex"]


def start_mark(wildcards):
    """An input that is newer than every result, and counts only while the settings file is missing.

    Without its records, Snakemake would take that file for a deleted intermediate and do nothing.
    """
    written = on_disk(f"{OUT}/{settings_file(wildcards.stage, wildcards.key)}").exists()
    return ancient(STARTED) if written else STARTED


def closing_words():
    return verdict_in_words(read_json(on_disk(CERTIFICATE)))


def refuse(log):
    write_text(Path(log[0]), "\n".join([*closing_words(), ""]))
    FAILED_RULES.append("refuse")
    raise WorkflowError(closing_words()[0])


def summarise():
    folder = on_disk(OUT).absolute() if workflow.overwrite_workdir else OUT
    say("\n".join(["", *closing_words(), f"The results are in {folder}/. Start with report.html."]))


def warn_of_old_results():
    """A dry run, or a target that no changed setting reaches, leaves the results as they were."""
    if outdated(on_disk(OUT), SETTINGS.key("design")):
        say(f"The certificate in {on_disk(OUT)}/ is an earlier one, not that of these settings.")


if workflow.is_main_process:
    write_text(on_disk(STARTED), time.ctime())
    workflow.register_envvars(SUBMISSION.publish(PROBLEM, SETTINGS, on_disk(f"{OUT}/logs/node.log")))
    atexit.register(warn_of_old_results)
    FILTER, WHOLE_RUN = SnakemakeFilter(FAILED_RULES), ExitStack()
    if STANDALONE and not (workflow.output_settings.verbose or workflow.output_settings.dryrun):
        logger.addFilter(FILTER)


onstart:
    FILTER.running = True
    WHOLE_RUN.enter_context(working(WAITING))
    for notice in notices(CHECKED):
        say(notice)
    if not compiler.available():
        say("There is no C compiler, so CasADi's solvers do all the work. This is much slower.")


onsuccess:
    WHOLE_RUN.close()
    if not workflow.dag_settings.targets or "all" in workflow.dag_settings.targets:
        summarise()


onerror:
    WHOLE_RUN.close()
    if "refuse" in FAILED_RULES:
        summarise()
    elif not FAILED_RULES:
        # The job failed on another machine, where nobody heard it.
        for failure in failures_in(on_disk(f"{OUT}/logs"), on_disk(STARTED).stat().st_mtime):
            say(failure)
