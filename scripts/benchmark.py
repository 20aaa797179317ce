"""Every solver on every problem, one after the other."""

from kernelmpc.base.files import plain, write_json, write_text
from kernelmpc.base.progress import say
from kernelmpc.checks.problem import check
from kernelmpc.reach.cases import Reference
from kernelmpc.studies.solvers import markdown, measure
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

results, folder = {}, job.params["folder"]
for path in job.input["problems"]:
    checked = check(path, job.params["overrides"])
    say(f"Measuring {checked.spec.name}")
    verify = checked.spec.verify
    feasible_only = verify.starts == "feasible"
    reference = Reference(checked.problem, verify.steps, feasible_only=feasible_only)
    results[checked.spec.name] = plain(measure(reference, checked.spec.seed))
write_json(folder / "benchmark.json", results)
write_text(folder / "benchmark.md", markdown(results))
say(f"{markdown(results)}The table is in {folder / 'benchmark.md'}")
