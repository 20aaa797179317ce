"""Every solver on every problem, one after the other."""

from kernelmpc.core.files import plain, write_json, write_text
from kernelmpc.core.progress import say
from kernelmpc.mpc.checks import check
from kernelmpc.run.job import Job
from kernelmpc.run.study_solvers import markdown, measure

job = Job(snakemake)  # type: ignore[name-defined]

results, folder = {}, job.params["folder"]
for path in job.input["problems"]:
    checked = check(path, job.params["overrides"])
    say(f"Measuring {checked.spec.name}")
    results[checked.spec.name] = plain(measure(checked))
write_json(folder / "benchmark.json", results)
write_text(folder / "benchmark.md", markdown(results))
say(f"{markdown(results)}The table is in {folder / 'benchmark.md'}")
