"""The exported C as an FMU."""

from kernelmpc.certify.package import read_sources
from kernelmpc.core import compiler
from kernelmpc.core.controller_file import read_controller
from kernelmpc.core.files import read_json, replacing
from kernelmpc.core.progress import say
from kernelmpc.export.fmu import fmu
from kernelmpc.export.source import CSource
from kernelmpc.run.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

controller, certificate = read_controller(job.input.controller), read_json(job.input.certificate)
source = CSource(job.problem, job.spec, controller.law, controller.loop)
exported = read_sources(source.stem, job.input["sources"], certificate)
claim = " ".join([certificate["claim"], *certificate["notices"]])
content = fmu(job.problem, job.spec, job.params["labels"]["units"], source, claim, exported)
with replacing(job.output.unit) as temporary:
    temporary.write_bytes(content)
sources_only = ". There is no C compiler, so it has only sources" * (not compiler.available())
say(f"The unit is in {job.output.unit}{sources_only}")
