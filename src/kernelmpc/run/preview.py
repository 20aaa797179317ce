"""`kernelmpc check` and `kernelmpc simulate`: the first steps of a run, without Snakemake."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.progress import say, working
from kernelmpc.core.rounding import percent_down
from kernelmpc.mpc.checks import Checked, build_problem
from kernelmpc.run.command import workflow_folder
from kernelmpc.run.description import notices, problem_in_words
from kernelmpc.run.results_folder import left_from_before, warn_if_outdated
from kernelmpc.run.settings import Settings
from kernelmpc.run.surveyed import reference_for, surveyed
from kernelmpc.simulation.reference import Reference

_RESULTS = Path("results")
_FORMATS = (".png", ".pdf", ".svg")
# In inches. The figures of a run are made for a journal's column, and this one for a screen.
_LEAST_WIDTH = 7.0


@contextmanager
def _built(path: Path) -> Iterator[tuple[Settings, Reference]]:
    """A problem's settings and its MPC. A fault in the block is given its line in the file."""
    try:
        settings = Settings(path, {}, workflow_folder() / "scripts")
        with settings.file.locating():
            with working("computing the target and the terminal ingredients"):
                starts = settings.spec.verify.starts
                problem = build_problem(settings.model, settings.file.notices, starts=starts)
            yield settings, reference_for(problem, settings["reach"])
    except KernelMpcError as error:
        raise KernelMpcError(f"{error}{left_from_before(_RESULTS, path)}") from None


def check(path: Path) -> None:
    """Print how a problem file is read, and try its MPC."""
    with _built(path) as (settings, reference):
        spec = settings.spec
        print(problem_in_words(reference.problem, spec, spec.units))
        for notice in notices(Checked(settings.file, spec, reference.problem)):
            print(notice, flush=True)
        with working("trying the MPC"):
            survey = surveyed(reference, settings["reach"])
    for notice in survey.notices:
        print(notice)
    if reference.feasible_only:
        print(f"The MPC is feasible on about {percent_down(survey.share, 2)} of the initial set.")
    print("The file is valid.")


def simulate(path: Path, output: Path | None) -> None:
    """Draw the MPC's own runs. The MPC is not judged, so one that misbehaves is drawn too."""
    if output and output.suffix not in _FORMATS:
        raise KernelMpcError(f"--output must end in one of {', '.join(_FORMATS)}; got '{output}'")
    with _built(path) as (settings, reference):
        spec, folder = settings.spec, _RESULTS / settings.spec.name
        output = output or folder / "simulate.png"
        for notice in settings.file.notices:
            say(notice)
        with working("simulating the MPC"):
            from kernelmpc.run import figure_style
            from kernelmpc.run.figure_time import mpc_figure

            width = max(spec.figures.width, _LEAST_WIDTH)
            figure = mpc_figure(reference, spec.seed, spec.units, width)
            figure_style.save(figure, [output], spec.figures.dpi)
    warn_if_outdated(folder, settings.key("design"))
    print(f"The MPC's closed loop is drawn in {output}")
