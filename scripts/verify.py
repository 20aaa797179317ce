"""The round's verdict. An attempt that is too small to split runs here."""

from kernelmpc.base.files import write_json
from kernelmpc.base.progress import say
from kernelmpc.reach.cases import Cases
from kernelmpc.verify.binomial import claims
from kernelmpc.verify.repair import with_repair
from kernelmpc.verify.tally import Tally
from kernelmpc.verify.verdict import decide, round_in_words
from kernelmpc.workflow.artifacts import read_cases, write_cases
from kernelmpc.workflow.job import job
from kernelmpc.workflow.round_files import read_law, read_screening, read_tallies
from kernelmpc.workflow.rounds import due_attempt, last_verdict, weighed_audit

with job() as j:
    tallies: list[Tally] = []
    if attempt := due_attempt(j):
        for claim in claims(j.spec.verify):
            if j.input[claim]:
                tallies.append(read_tallies(j.input[claim], attempt))
            else:
                tallies.append(attempt.run(range(attempt.samples), *tallies))
    law, screening = read_law(j.input.fit), read_screening(j.input.screening)
    verdict = decide(j.spec, last_verdict(j), law, screening, weighed_audit(j), attempt, tallies)
    verdict, corners = with_repair(j.reference, j.spec, law, verdict)

    known = [read_cases([path]) for path in j.input["last_counterexamples"]]
    found = [tally.kept.cases for tally in tallies]
    write_cases(j.output.counterexamples, j.model, Cases.join([*known, *found, corners]))
    write_json(j.output.verdict, {"key": j.settings("design")["key"], **verdict})
    say(round_in_words(verdict))
