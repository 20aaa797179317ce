"""How the scripts are started, and what a run says. The rules give the same results without this."""

import atexit
from functools import partial
from types import SimpleNamespace

from snakemake.script import script as script_in_new_process

from kernelmpc.certify.proof_coverage import obstacle
from kernelmpc.run import ahead
from kernelmpc.run import workers
from kernelmpc.run.cluster import failures_in
from kernelmpc.run.display import RunDisplay
from kernelmpc.run.lock import RunLock

FAILED_RULES, LOCKS = [], []
DISPLAY = RunDisplay(lambda name: Path(workflow.get_rule(name).snakefile).stem, FAILED_RULES)


def script(path, basedir, input, output, params, wildcards, threads, resources, log, *more):
    """What the `script:` directive calls. Our scripts run in a worker that has the library loaded."""
    file = Path(str(basedir), path).resolve()
    if file.parent != (HOME / "scripts").resolve():
        arguments = input, output, params, wildcards, threads, resources, log
        return script_in_new_process(path, basedir, *arguments, *more)
    parts = {"input": input, "output": output, "params": params, "wildcards": wildcards}
    job = SimpleNamespace(threads=threads, **{n: dict(part.items()) for n, part in parts.items()})
    if not workers.run_script(file, job, Path(log[0]), SETTINGS.locate):
        FAILED_RULES.append(file.stem)
        raise WorkflowError(f"{file.stem} failed. Its log is {log[0]}")


def refuse(log):
    from kernelmpc.run.summary import summary_lines

    lines = summary_lines(read_json(on_disk(CERTIFICATE)))
    write_text(Path(log[0]), "\n".join([*lines, ""]))
    FAILED_RULES.append("refuse")
    raise WorkflowError(lines[0])


def summarise():
    from kernelmpc.run.summary import print_summary

    say("")
    print_summary(read_json(on_disk(CERTIFICATE)))
    folder = on_disk(OUT).absolute() if workflow.overwrite_workdir else OUT
    say(f"The results are in {folder}/. Start with report.html.")


def start_second_worker():
    if workflow.resource_settings.cores != 1 and not on_disk(settings_file("design")).exists():
        workers.start(partial(ahead.prepare_results, proving=PROVING and not obstacle(MODEL)))


if workflow.is_main_process:
    atexit.register(results_folder.warn_if_outdated, on_disk(OUT), SETTINGS.key("design"))
    if STANDALONE and not (workflow.output_settings.verbose or workflow.output_settings.dryrun):
        logger.addFilter(DISPLAY)


onstart:
    try:
        LOCKS.append(RunLock(on_disk(f".snakemake/running/{SPEC.name}"), on_disk(OUT)))
    except (KernelMpcError, OSError) as error:
        stop(error)
    DISPLAY.start()
    start_second_worker()
    if LOCKS[0].interrupted:
        say("The last run was interrupted. This one resumes it, and repeats no finished job.")
    for notice in SETTINGS.file.notices:
        say(notice)
    if not compiler.available():
        say("There is no C compiler, so CasADi's solvers do all the work. This is much slower.")


onsuccess:
    DISPLAY.stop()
    LOCKS[0].finish()
    if not workflow.dag_settings.targets or "all" in workflow.dag_settings.targets:
        summarise()


onerror:
    DISPLAY.stop()
    if DISPLAY.interrupted:
        say("Interrupted. The same command resumes this run.")
        return
    LOCKS[0].finish()
    if "refuse" in FAILED_RULES:
        summarise()
    elif not FAILED_RULES:
        # The job failed on another machine, where nobody heard it.
        for failure in failures_in(on_disk(f"{OUT}/logs"), on_disk(STARTED).stat().st_mtime):
            say(failure)
