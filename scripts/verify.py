"""The round's verdict. An attempt that is too small to split runs here."""

from kernelmpc.base.files import write_json
from kernelmpc.base.progress import say
from kernelmpc.reach.cases import Cases
from kernelmpc.verify.binomial import claims
from kernelmpc.verify.repair import with_repair
from kernelmpc.verify.tally import Tally
from kernelmpc.verify.verdict import decide, round_in_words
from kernelmpc.workflow.artifacts import read_cases, write_cases
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.round_files import read_law, read_screening, read_tallies
from kernelmpc.workflow.rounds import due_attempt, last_verdict, weighed_audit

job = Job(snakemake)  # type: ignore[name-defined]

tallies: list[Tally] = []
if attempt := due_attempt(job):
    for claim in claims(job.spec.verify):
        if job.input[claim]:
            tallies.append(read_tallies(job.input[claim], attempt))
        else:
            tallies.append(attempt.run(range(attempt.samples), *tallies))
law, screening = read_law(job.input.fit), read_screening(job.input.screening)
verdict = decide(job.spec, last_verdict(job), law, screening, weighed_audit(job), attempt, tallies)
verdict, corners = with_repair(job.reference, job.spec, law, verdict)

known = [read_cases([path]) for path in job.input["last_counterexamples"]]
found = [tally.kept.cases for tally in tallies]
write_cases(job.output.counterexamples, job.model, Cases.join([*known, *found, corners]))
write_json(job.output.verdict, {"key": job.params["design"]["key"], **verdict})
say(round_in_words(verdict))
