"""How the scripts are started, and what a run says."""

import atexit
import signal
import threading
from functools import cache, partial
from types import SimpleNamespace

from kernelmpc.certify.proof_coverage import obstacle
from kernelmpc.run import ahead, workers
from kernelmpc.run.cluster import failures_in
from kernelmpc.run.display import RunDisplay
from kernelmpc.run.lock import RunLock

LOCKS = []


def in_worker(name, job, **options):
    """Run a script of ours. `job` holds the variables of a rule's `run` block."""
    parts = {part: dict(job[part].items()) for part in ("input", "output", "params", "wildcards")}
    snakemake = SimpleNamespace(threads=job["threads"], **parts)
    script = HOME.joinpath("scripts", f"{name}.py")
    return workers.run_script(script, snakemake, Path(job["log"][0]), **options)


def fail(name, cause, *, unsaid=False):
    if unsaid and not workers.interrupted.is_set():
        say(f"Error: {cause}")
    FAILED_RULES.append(name)
    raise WorkflowError(cause)


def run_script(name, job):
    """In place of the `script:` directive, which would load the library anew for every job."""
    if in_worker(name, job, locate=SETTINGS.locate).error:
        fail(name, f"{name} failed. Its log is {job['log'][0]}")


@cache
def allow_threads():
    """Unless it may use threads, Snakemake starts itself anew for each `run` block."""
    if (execution := workflow.execution_settings) and not execution.use_threads:
        blocks = [Path(each.snakefile) for each in workflow.rules if each.is_run]
        if not all(path.is_relative_to(HOME) for path in blocks):
            say("kernelmpc's rules run many times faster with --force-use-threads.")
        else:
            execution.use_threads = True


def is_run():
    """Whether Snakemake runs jobs, and does not just plan them, draw them or report on them."""
    return workflow.execution_settings is not None and not workflow.output_settings.dryrun


def is_explained():
    return bool(FAILED_RULES) or workers.interrupted.is_set()


DISPLAY = RunDisplay(lambda name: Path(workflow.get_rule(name).snakefile).stem, is_run, is_explained)


def refuse(log):
    from kernelmpc.run.summary import summary_lines

    lines = summary_lines(read_json(on_disk(CERTIFICATE)))
    write_text(Path(log[0]), "\n".join([*lines, ""]))
    fail("refuse", lines[0])


def summarise():
    from kernelmpc.run.summary import print_summary

    say("")
    folder = on_disk(OUT).absolute() if workflow.overwrite_workdir else on_disk(OUT)
    print_summary(read_json(on_disk(CERTIFICATE)), folder)


def conclude():
    """Say what the targets came to."""
    targets = workflow.dag_settings.targets or {"all"}
    if "all" in targets:
        summarise()
    if "fit" in targets:
        from kernelmpc.run.fitting import fit_summary

        say(fit_summary(on_disk(OUT), SPEC.units))
    if "sweep" in targets:
        say(on_disk(SWEEP_SUMMARY).read_text("utf-8").rstrip())


def say_if_idle():
    """Snakemake calls no handler if there is no job to run."""
    if is_run() and not (DISPLAY.started or DISPLAY.failed or is_explained()):
        say("Nothing to be done: the results are up to date.")
        conclude()


def interrupt(*_):
    workers.interrupted.set()
    raise KeyboardInterrupt


def say_if_interrupted():
    """Snakemake calls no handler if the interruption finds it planning."""
    if workers.interrupted.is_set():
        DISPLAY.stop()
        left = results_folder.uncertified_law(on_disk(OUT))
        say(f"Interrupted. {left}The same command resumes this run.")


def is_fit():
    return bool(workflow.dag_settings) and set(workflow.dag_settings.targets) == {"fit"}


def warn_if_outdated():
    if not is_fit():
        results_folder.warn_if_outdated(on_disk(OUT), SETTINGS.key("design"))


def begin_design():
    if not compiler.available():
        say("There is no C compiler, so CasADi's solvers do all the work. This is much slower.")
    designed = on_disk(settings_file("design")({})).exists()
    if workflow.resource_settings.cores != 1 and not designed:
        proving = SPEC.verify.proof != "off" and not obstacle(MODEL)
        workers.start(partial(ahead.prepare_results, proving=proving))


if workflow.is_main_process:
    atexit.register(say_if_interrupted)
    atexit.register(warn_if_outdated)
    if STANDALONE and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, interrupt)
    if STANDALONE and not workflow.output_settings.verbose:
        logger.addFilter(DISPLAY)
        atexit.register(say_if_idle)


onstart:
    DISPLAY.start()
    try:
        LOCKS.append(RunLock(on_disk(f".snakemake/running/{SPEC.name}"), on_disk(OUT)))
    except (KernelMpcError, OSError) as error:
        DISPLAY.stop()
        stop(error)
    if LOCKS[0].interrupted:
        say("The last run was interrupted. This one resumes it, and repeats no finished job.")
    for notice in SETTINGS.file.notices:
        say(notice)
    if not is_fit():
        begin_design()


onsuccess:
    DISPLAY.stop()
    workers.close()
    LOCKS[0].finish()
    conclude()


onerror:
    DISPLAY.stop()
    workers.close()
    if workers.interrupted.is_set():
        return
    LOCKS[0].finish()
    if "refuse" in FAILED_RULES:
        summarise()
    elif not FAILED_RULES:
        # The job failed on another machine, where nobody heard it.
        for failure in failures_in(on_disk(f"{OUT}/logs"), on_disk(STARTED).stat().st_mtime):
            say(failure)
