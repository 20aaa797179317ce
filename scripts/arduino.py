"""The exported C as an Arduino library."""

from kernelmpc.certify.package import read_sources
from kernelmpc.core.controller_file import read_controller
from kernelmpc.core.files import read_json, replacing
from kernelmpc.core.progress import say
from kernelmpc.export.arduino import arduino_library
from kernelmpc.export.source import CSource
from kernelmpc.run.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

stored = read_controller(job.input.controller)
source = CSource(job.problem, job.spec, stored.law, stored.loop)
exported = read_sources(source.stem, job.input["sources"], read_json(job.input.certificate))
content = arduino_library(job.problem, job.params["labels"]["units"], source, exported)
with replacing(job.output.library) as temporary:
    temporary.write_bytes(content)
doubles = ". An Uno or another AVR needs export.precision: float32" * (source.real.itemsize > 4)
say(f"The library is in {job.output.library}{doubles}")
