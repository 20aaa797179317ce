"""What a new worker does before its first job, on a core that would otherwise be idle.

It only fills caches, so a failure here changes nothing: the job meets it again, and reports it.
The imports are inside the functions, since the process that starts the worker needs none of them.
"""

from importlib import import_module
from pathlib import Path


def prepare_design(problem: Path | None) -> None:
    """While Snakemake starts: load the library, find the terminal ingredients, compile the MPC."""
    from kernelmpc.model.reading import read
    from kernelmpc.mpc.checks import checked_problem
    from kernelmpc.mpc.mpc import Mpc

    import_module("kernelmpc.run.job")
    if problem:
        _, spec, model = read(problem)
        if not Path("results", spec.name, "survey.json").exists():
            Mpc(checked_problem(model, [], spec.verify.starts))


def prepare_results(*, proving: bool) -> None:
    """While the first jobs run on one core: load Matplotlib, and compile the prover."""
    import_module("kernelmpc.run.job")
    import_module("kernelmpc.run.figure_law")
    if proving:
        import_module("kernelmpc.certify.proof_machine").prepare()
