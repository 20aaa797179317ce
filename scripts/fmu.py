"""The exported C as an FMU."""

from kernelmpc.base.files import read_json, replacing
from kernelmpc.base.progress import say
from kernelmpc.export.fmu import fmu
from kernelmpc.native import compiler
from kernelmpc.workflow.job import job
from kernelmpc.workflow.round_files import read_law

with job() as j:
    exported = {path.name: path.read_text("utf-8") for path in j.input["sources"]}
    certificate, units = read_json(j.input.certificate), j.settings("labels")["units"]
    claim = " ".join([certificate["claim"], *certificate["notices"]])
    content = fmu(j.problem, j.spec, units, read_law(j.input.controller), claim, exported)
    with replacing(j.output.unit) as temporary:
        temporary.write_bytes(content)
    sources_only = ". There is no C compiler, so it has only sources" * (not compiler.available())
    say(f"The unit is in {j.output.unit}{sources_only}")
