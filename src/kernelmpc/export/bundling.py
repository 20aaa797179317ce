"""What the FMU and the Arduino library share."""

import io
import zipfile

import numpy as np

from kernelmpc.model.problem import Problem
from kernelmpc.model.sensors import readings_along


def period(problem: Problem, units: dict[str, str]) -> float:
    """`dt` in seconds. The unit of time is a label, which a job's model does not keep."""
    return problem.model.spec.plant.model_copy(update={"time_unit": units[""]}).seconds


def usual_readings(problem: Problem) -> dict[str, float]:
    """Each entry of y, at the centre of the initial set."""
    model = problem.model
    y = readings_along(model, problem.starts(np.full((1, model.nz), 0.5)))[0]
    return dict(zip(model.readings, y.tolist(), strict=True))


def zipped(files: dict[str, bytes]) -> bytes:
    """Without dates, so that the same controller gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
