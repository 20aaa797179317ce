"""The uncertain constants, fitted to the logs."""

from pathlib import Path

from kernelmpc.core.files import write_json
from kernelmpc.identification.fit import fit_logs, write_residuals
from kernelmpc.identification.samples import read_samples
from kernelmpc.model.reading import read
from kernelmpc.run.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

file, spec, model = read(Path(job.params["problem"]), job.params["overrides"])
assert spec.logs
logs = {name: read_samples(file.path.parent / name, spec.logs, model) for name in spec.logs.files}
fit, estimates = fit_logs(model, logs)
write_residuals(job.output.residuals, estimates)
write_json(job.output.fit, fit.model_dump())
