"""The round's verdict, with an attempt at a certificate if the law is worth one."""

from dataclasses import replace

from kernelmpc.core.progress import say
from kernelmpc.design.loop import verify
from kernelmpc.run.examiner import examiner
from kernelmpc.run.job import Job
from kernelmpc.run.round_files import design_data, read_fit, read_state, write_round
from kernelmpc.run.round_lines import round_in_words

job = Job(snakemake)  # type: ignore[name-defined]

data, fit = design_data(job), read_fit(job.input.fit, job.input.points)
state = verify(
    data, examiner(data, job.threads), replace(read_state(job, data), fit=fit), job.threads
)
write_round(job, state)
say(round_in_words(state.rounds[-1]))
