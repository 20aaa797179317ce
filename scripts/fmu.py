"""The exported C as an FMU."""

from kernelmpc.core import compiler
from kernelmpc.core.files import read_json, replacing
from kernelmpc.core.progress import say
from kernelmpc.export.fmu import fmu
from kernelmpc.run.job import Job
from kernelmpc.run.round_files import read_law

job = Job(snakemake)  # type: ignore[name-defined]

exported = {path.name: path.read_text("utf-8") for path in job.input["sources"]}
certificate, units = read_json(job.input.certificate), job.params["labels"]["units"]
claim = " ".join([certificate["claim"], *certificate["notices"]])
content = fmu(job.problem, job.spec, units, read_law(job.input.controller), claim, exported)
with replacing(job.output.unit) as temporary:
    temporary.write_bytes(content)
sources_only = ". There is no C compiler, so it has only sources" * (not compiler.available())
say(f"The unit is in {job.output.unit}{sources_only}")
