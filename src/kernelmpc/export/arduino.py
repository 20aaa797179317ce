"""The exported C as an Arduino library."""

from kernelmpc import __version__
from kernelmpc.export.bundling import period, usual_readings, zipped
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem

# micros() overflows after 71 minutes, so a long period is counted with millis().
_LONG = 600


def arduino_library(
    problem: Problem, units: dict[str, str], source: CSource, exported: dict[str, str]
) -> bytes:
    """The content of NAME_arduino.zip, which the Arduino IDE installs as it is.

    Args:
        exported: the name and the text of each exported C file.
    """
    seconds = period(problem, units)
    clock, rate = ("millis", 1e3) if seconds > _LONG else ("micros", 1e6)
    sketch = source.render(
        "sketch.ino",
        clock=clock,
        period=max(round(rate * seconds), 1),
        readings=usual_readings(problem),
        inputs=problem.model.inputs,
        units=units,
    )
    files = {
        "library.properties": source.render("library.properties", version=__version__),
        "examples/Loop/Loop.ino": sketch,
        **{f"src/{name}": text for name, text in exported.items()},
    }
    return zipped({f"{source.prefix}/{name}": text.encode() for name, text in files.items()})
