"""The target, K, P and α, and the checks of the model that come before them."""

from kernelmpc.core.files import write_json
from kernelmpc.core.progress import say
from kernelmpc.mpc.checks import build_problem
from kernelmpc.mpc.terminal_stored import write_terminal
from kernelmpc.run.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

notices: list[str] = []
problem = build_problem(job.model, notices, starts=job.params["model"]["starts"])
write_json(job.output.notices, notices)
write_terminal(job.output.terminal, job.model, problem.terminal)
for notice in notices:
    say(notice)
