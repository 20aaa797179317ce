"""The export on an emulated ATmega328P, its estimated budget, and the power of its self-test."""

import re
import shutil
import subprocess
import sys
import textwrap
import zipfile

import numpy as np
import pytest
from helpers import ROOT, TINY, checked, example, random_law
from test_export import export

from kernelmpc import KernelMpcError
from kernelmpc.export.arduino import arduino_library
from kernelmpc.export.operation_count import Program
from kernelmpc.export.processor import budget, most_points
from kernelmpc.export.source import CSource

HARDWARE = ["/usr/share/arduino/hardware", "/usr/share/arduino-builder"]
needs_avr = pytest.mark.skipif(
    not all(map(shutil.which, ["simavr", "avr-gcc", "arduino-builder"])),
    reason="needs the packages that .ci/run installs",
)


def table(folder, script, *arguments):
    """The cells of the last rows that a benchmark prints."""
    command = ["env", f"TMPDIR={folder}", sys.executable, ROOT / "benchmarks" / script, *arguments]
    lines = subprocess.check_output(command, text=True).splitlines()[2:]
    return [[cell.strip(" %") for cell in line.split("|")[1:-1]] for line in lines]


def test_the_longest_way_is_counted_as_by_hand():
    text = """
        #define SIZE 3
        typedef float real;
        static real dot(const real *a, int count) {
            real sum = 0; int i;
            for (i = 1; i < count; i++) { if (a[i] < 0) continue; sum += a[i] * a[i]; }
            return sum;
        }
        int f(real *a) {
            if (a[0] > a[1]) { a[0] = sinf(a[1]) / a[2]; return 1; }
            a[0] = a[1] < 2.0f ? dot(a, SIZE + 2) : a[1] - a[2];
            return 0;
        }
    """
    prices = dict.fromkeys(["add", "mul", "div", "compare"], 1)
    prices |= dict.fromkeys(["literal", "looped", "access", "indexed", "choice", "branch"], 0)
    prices |= {"loop": 0, "call": 0}
    for sine, expected in ((1, [4, 4, 0, 6, 0]), (100, [0, 0, 1, 1, 1])):
        found = Program(textwrap.dedent(text), prices | {"sin": sine}).longest("f")
        assert [found[name] for name in ("add", "mul", "div", "compare", "sin")] == expected


@pytest.mark.parametrize("clock", [1e6, 4e6, 1e9])
def test_the_most_points_fit_and_one_more_does_not(tmp_path, clock):
    export_keys = {"processor": "atmega328p", "clock": clock}
    found = checked(tmp_path, TINY, plant__dt=10, plant__time_unit="ms", export=export_keys)
    problem, rng = found.problem, np.random.default_rng(0)

    def of(points):
        return random_law(problem, "squared_exponential", points, rng)

    most = most_points(problem, found.spec, of(1))
    fitting, beyond = (budget(problem, found.spec, of(most + more)) for more in (0, 1))
    assert fitting.fits and not beyond.fits
    assert fitting.share == pytest.approx(fitting.cycles / (0.01 * clock))
    if clock == 1e9:
        assert "more memory" in beyond.sentence
    else:
        needed = 1e6 * float(re.search(r"needs (\S+) MHz", beyond.sentence)[1])
        assert beyond.updated(share=beyond.share * clock / needed).fits


def test_what_the_chip_cannot_compute_is_named(tmp_path):
    keys = {"processor": "atmega328p", "clock": 16e6}
    sensors = {"y": {"expr": "x + erf(x)", "noise": 0.01}}
    found = checked(tmp_path, TINY, export=keys, sensors=sensors)
    law = random_law(found.problem, "matern", 1, np.random.default_rng(0))
    with pytest.raises(KernelMpcError, match=r"export\.processor: .* lacks erf"):
        budget(found.problem, found.spec, law)


@needs_avr
def test_the_estimate_is_above_simavr_and_near_it(tmp_path):
    rows = table(tmp_path, "cycles.py", "uno_arm:2", "--chip", "atmega328p")
    ((*_, cycles, _, flash, _, ram),) = rows
    assert 0 <= int(cycles) <= 25 and int(flash) >= 0 and int(ram) >= 0


def test_the_self_test_catches_flipped_signs(tmp_path):
    ((*_, caught, missed, _),) = table(tmp_path, "self_test.py", "servo:2", "--flips", "20")
    assert int(caught) >= 14 and int(missed) <= 2


@needs_avr
def test_the_arduino_library_builds_for_an_uno_and_passes_its_self_test(tmp_path):
    law, _ = export(tmp_path, "uno_arm", "squared_exponential", 2, title="my arm")
    found = example("uno_arm")
    source = CSource(found.problem, found.spec.model_copy(update={"name": "my arm"}), law)
    files = {path.name: path.read_text("utf-8") for path in tmp_path.glob("*.[ch]")}
    units = found.spec.units | {"duty": "*/ ??/"}
    (tmp_path / "a.zip").write_bytes(arduino_library(found.problem, units, source, files))
    zipfile.ZipFile(tmp_path / "a.zip").extractall(tmp_path / "libraries")
    (build := tmp_path / "build").mkdir()
    command = ["arduino-builder", "-compile", "-fqbn", "arduino:avr:uno", "-tools", "/usr/bin"]
    command += [word for folder in HARDWARE for word in ("-hardware", folder)]
    # Debian's Arduino core does not compile without this.
    command += ["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"]
    command += ["-libraries", tmp_path / "libraries", "-build-path", build]
    subprocess.run([*command, *tmp_path.glob("libraries/*/examples/Loop/*.ino")], check=True)
    emulate = ["timeout", "120", "simavr", "-m", "atmega328p", "-f", "16000000", "Loop.ino.elf"]
    with subprocess.Popen(emulate, cwd=build, stderr=subprocess.PIPE, text=True) as uno:
        said = [uno.stderr.readline(), uno.stderr.readline()]
        uno.terminate()
    assert "self-test passed" in said[0] and "longest step" in said[1]
