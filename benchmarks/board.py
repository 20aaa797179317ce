"""Building for a Cortex-M4F, and counting instructions under QEMU.

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi, libstdc++-arm-none-eabi-newlib and
qemu-system-arm.
"""

import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from runs import problem_path, scratch

from kernelmpc import load
from kernelmpc.export.source import CSource
from kernelmpc.model.schema import Export
from kernelmpc.mpc.checks import check

SOURCES = Path(__file__).resolve().parent / "chip"
_CHIP = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
_COMMON = "-O2 -ffunction-sections -fdata-sections -Wl,--gc-sections"
_QEMU = "qemu-system-arm -M mps2-an386 -display none -monitor none -serial none -semihosting"
work = scratch()


def call(*words: object) -> str:
    """Run a tool in the scratch folder, and return what it said."""
    if not shutil.which(str(words[0])):
        sys.exit(f"{words[0]} is not on the PATH.\n{__doc__}")
    done = subprocess.run(list(map(str, words)), cwd=work, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{words[0]} failed with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def _compiler(*, chip: bool, cpp: bool = False) -> list[str]:
    name = "g++" if cpp else "gcc"
    return f"arm-none-eabi-{name} {_CHIP} {_COMMON}".split() if chip else [name, *_COMMON.split()]


def objects(sources: list[Path], flags: list[str], *, chip: bool = True) -> list[Path]:
    """Compile C or C++ at -O2."""
    folder = Path(tempfile.mkdtemp(dir=work))
    built = [folder / f"{i}_{source.stem}.o" for i, source in enumerate(sources)]
    for source, target in zip(sources, built, strict=True):
        call(*_compiler(chip=chip, cpp=source.suffix == ".cpp"), *flags, "-c", source, "-o", target)
    return built


def flash(parts: list[Path], *roots: str) -> int:
    """The bytes of these functions, with all that they need of the libraries."""
    kept = [f"-Wl,-e,{roots[0]}", *(f"-Wl,-u,{root}" for root in roots)]
    small = [
        "-nostartfiles",
        "--specs=nano.specs",
        "--specs=nosys.specs",
        "-Wl,--defsym=__dso_handle=0",
    ]
    call(*_compiler(chip=True, cpp=True), *small, *kept, *parts, "-o", "size.elf")
    return sum(map(int, call("arm-none-eabi-size", "size.elf").splitlines()[1].split()[:2]))


def linked(parts: list[Path], *, chip: bool = True) -> list[object]:
    """The command that runs these objects, of which one has a `main`."""
    program = parts[0].with_suffix(".elf")
    start = [SOURCES / "startup.s", "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"]
    keep = ["-Wl,--no-gc-sections"]
    call(*_compiler(chip=chip, cpp=True), *parts, *(start + keep if chip else []), "-o", program)
    return [*_QEMU.split(), "-icount", "shift=7", "-kernel", program] if chip else [program]


@dataclass(frozen=True)
class Driven:
    """Runs as (steps, runs, ...), with the instructions of each call."""

    z: np.ndarray
    u: np.ndarray
    instructions: np.ndarray


class Driver:
    """chip/driver.c with one controller."""

    def __init__(self, parts: list[Path], *, chip: bool = True) -> None:
        self._command = linked(objects([SOURCES / "driver.c"], [], chip=chip) + parts, chip=chip)

    def __call__(
        self, plant: np.ndarray, starts: np.ndarray, steps: int, data: np.ndarray
    ) -> Driven:
        """Run z⁺ = plant (z, u) from each start. `data` is for the controller's `setup`."""
        (runs, nz), nu = starts.shape, plant.shape[1] - len(plant)
        numbers = np.r_[plant.ravel(), starts.ravel(), data].astype("<f4")
        sizes = np.array([nz, nu, runs, steps, len(data)], "<i4")
        (work / "in.bin").write_bytes(sizes.tobytes() + numbers.tobytes())
        call(*self._command)
        rows = (
            np.fromfile(work / "out.bin", "<f4")
            .astype(float)
            .reshape(runs, steps, -1)
            .swapaxes(0, 1)
        )
        return Driven(rows[..., :nz], rows[..., nz:-1], rows[..., -1].astype(int))


class Stored:
    """A results folder's controller, written anew as float32 C under the name "law".

    The folder is named after an example or a plant, or is given as FOLDER=PROBLEM.yaml.
    """

    def __init__(self, argument: str) -> None:
        folder, _, file = argument.partition("=")
        self.folder, self.controller = Path(folder), load(Path(folder, "controller.json"))
        found = check(problem_path(file or self.controller.name))
        changes = {"name": "law", "export": Export(precision="float32")}
        self.problem, self.spec = found.problem, found.spec.model_copy(update=changes)
        source, self.sources = CSource(self.problem, self.spec, self.controller.law), scratch()
        # Every argument is above this box, which is the longest way to the status.
        below = np.tile([-2e30, -1e30], (self.problem.model.nz, 1))
        (self.sources / "law.h").write_text(source.header(below, {}, "", []), "utf-8")
        (self.sources / "law.c").write_text(source.code(), "utf-8")
        (self.sources / "law_step.c").write_text(source.step(), "utf-8")

    def objects(self, *flags: str) -> list[Path]:
        """chip/law.c and the export, compiled as it was verified: without fused multiply-adds."""
        files = [SOURCES / "law.c", self.sources / "law.c", self.sources / "law_step.c"]
        return objects(files, ["-std=c99", f"-I{self.sources}", "-fstack-usage", *flags])
