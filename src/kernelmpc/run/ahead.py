"""What a new worker does before its first job, on a core that would otherwise be idle.

It only fills caches, so a failure here changes nothing: the job meets it again, and reports it.
The imports are inside the functions, since the process that starts the worker needs none of them.
"""

from importlib import import_module
from pathlib import Path


def prepare_design(problem: Path | None) -> None:
    """While Snakemake starts: load the library, and find the problem's terminal ingredients."""
    from kernelmpc.mpc.checks import check

    if problem:
        check(problem)
    import_module("kernelmpc.run.job")


def prepare_results(*, proving: bool) -> None:
    """While the first jobs run on one core: load Matplotlib, and compile the prover."""
    import_module("kernelmpc.run.job")
    import_module("kernelmpc.run.figure_law")
    if proving:
        import_module("kernelmpc.certify.proof_machine").prepare()
