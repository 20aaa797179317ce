"""Building for a microcontroller, and counting cycles on an emulator. README.md gives the method.

It needs Debian's gcc-avr, avr-libc and libsimavr-dev for the ATmega328P, and gcc-arm-none-eabi,
libnewlib-arm-none-eabi, libstdc++-arm-none-eabi-newlib and libunicorn-dev for the Cortex-M.
"""

import ctypes
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from runs import scratch

SOURCES = Path(__file__).resolve().parent / "chip"
_SECTIONS = ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
_BARE = "-nostartfiles --specs=nano.specs --specs=nosys.specs -Wl,--defsym=__dso_handle=0"
_REQUESTS = ["nothing", "setup", "begin", "control"]
_PAINT = 0xA5
work = scratch()


def call(*words: object) -> str:
    """Run a tool in the scratch folder, and return what it said."""
    if not shutil.which(str(words[0])):
        sys.exit(f"{words[0]} is not on the PATH.\n{__doc__}")
    done = subprocess.run(list(map(str, words)), cwd=work, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{words[0]} failed with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def _words_moved(operands: str) -> int:
    """How many 32-bit registers a list such as {r4, lr} or {d8-d10} holds."""
    found = re.findall(r"([a-z]+)(\d*)(?:-[a-z](\d+))?", operands.partition("{")[2])
    return sum((int(b) - int(a) + 1 if b else 1) * (1 + (kind == "d")) for kind, a, b in found)


def _on_m0(name: str, operands: str) -> int:
    if name.startswith(("push", "pop", "ldm", "stm")):
        return 1 + _words_moved(operands)
    return 2 if name.startswith(("ldr", "str")) or name == "bl" else 1


def _on_m4(name: str, operands: str) -> int:
    if re.match("v?(push|pop|ldm|stm)", name):
        return 1 + _words_moved(operands)
    slow = {"vdiv|vsqrt": 14, "[su]div": 12, r"vn?ml[as]|vfn?m[as]|(ld|st)rd": 3, "v?(ld|st)r": 2}
    return next((cycles for pattern, cycles in slow.items() if re.match(pattern, name)), 1)


@dataclass(frozen=True)
class Chip:
    """A processor and its tools.

    Attributes:
        top: the end of the emulated RAM, from which the stack grows down.
        timing, jump: an instruction's cycles from its text, and what a taken branch adds.
    """

    prefix: str
    flags: str
    emulator: str
    top: int
    timing: Callable[[str, str], int] | None = None
    jump: int = 0

    def compiler(self, *, cpp: bool = False) -> list[str]:
        return [self.prefix + ("g++" if cpp else "gcc"), *self.flags.split(), *_SECTIONS]

    def objects(self, sources: Sequence[Path], *flags: str) -> list[Path]:
        """Compile C or C++, at -O2 unless the flags say otherwise."""
        folder = Path(tempfile.mkdtemp(dir=work))
        built = [folder / f"{i}_{source.stem}.o" for i, source in enumerate(sources)]
        for source, target in zip(sources, built, strict=True):
            compiler = self.compiler(cpp=source.suffix == ".cpp")
            call(*compiler, "-O2", *flags, "-c", source, "-o", target)
        return built

    def link(self, parts: list[Path], *flags: str) -> Path:
        program = Path(tempfile.mkdtemp(dir=work), "program.elf")
        bare = _BARE.split() if self.timing else []
        call(*self.compiler(cpp=bool(self.timing)), *bare, *flags, *parts, "-lm", "-o", program)
        return program

    def sizes(self, parts: list[Path], *roots: str) -> tuple[int, int]:
        """The bytes of flash and of static RAM that these functions need, libraries included."""
        kept = [f"-Wl,-e,{roots[0]}", *(f"-Wl,-u,{root}" for root in roots)]
        table = call(f"{self.prefix}size", self.link(parts, "-nostartfiles", *kept))
        text, data, bss = map(int, table.splitlines()[1].split()[:3])
        return text + data, data + bss


_M4 = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
CHIPS = {
    "atmega328p": Chip("avr-", "-mmcu=atmega328p", "simavr", 0x900),
    "cortex-m0plus": Chip("arm-none-eabi-", "-mcpu=cortex-m0plus", "unicorn", 2**24, _on_m0, 1),
    "cortex-m4f": Chip("arm-none-eabi-", _M4, "unicorn", 2**24, _on_m4, 2),
}


@cache
def _emulator(name: str) -> ctypes.CDLL:
    call("cc", "-O2", "-shared", "-fPIC", SOURCES / f"{name}.c", f"-l{name}", "-o", f"{name}.so")
    library = ctypes.CDLL(str(work / f"{name}.so"))
    library.start.restype = library.memory.restype = ctypes.c_void_p
    library.run.restype = ctypes.c_long
    return library


def _cycle_table(chip: Chip, program: Path, size: int) -> np.ndarray:
    """See chip/unicorn.c."""
    cycles = np.zeros(size // 2 + 1, np.int32)
    if chip.timing:
        listing = call(f"{chip.prefix}objdump", "-d", "--no-show-raw-insn", program)
        for address, name, operands in re.findall(r"(?m)^ +(\w+):\t(\w+)(.*)", listing):
            cycles[int(address, 16) // 2] = chip.timing(name, operands)
    return np.r_[chip.jump, 0, cycles.cumsum()].astype(np.int32)


class Board:
    """chip/firmware.c with one controller, on an emulator.

    Args:
        given, result, data: how many floats a request takes and returns, and `setup` takes.
    """

    def __init__(
        self, chip: Chip, parts: list[Path], given: int, result: int, data: int = 1
    ) -> None:
        sizes = f"-DGIVEN={given}", f"-DRESULT={result}", f"-DDATA={data}"
        main = chip.objects([SOURCES / "firmware.c"], "-std=gnu99", *sizes)
        at_zero = ["-Wl,-e,main", "-Wl,-Ttext=0"]
        program = chip.link(main + parts, *(at_zero if chip.timing else []))
        call(f"{chip.prefix}objcopy", "-O", "binary", program, program.with_suffix(".bin"))
        image = program.with_suffix(".bin").read_bytes()
        symbols = re.findall(r"(?m)^(\w+) \w (\w+)$", call(f"{chip.prefix}nm", program))
        # The AVR's tools tell RAM from flash by this bit.
        self._at = {name: int(address, 16) & ~0x800000 for address, name in symbols}
        self._library, self._table = (
            _emulator(chip.emulator),
            _cycle_table(chip, program, len(image)),
        )
        started = self._library.start(image, ctypes.c_long(len(image)), self._table.ctypes)
        self._core = ctypes.c_void_p(started)
        memory = (ctypes.c_uint8 * chip.top).from_address(self._library.memory(self._core))
        self._memory = np.ctypeslib.as_array(memory)
        self._given, self._result, self._data = (
            self._memory[self._at[name] :][: 4 * size].view("<f4")
            for name, size in (("given", given), ("result", result), ("data", data))
        )
        self._run(self._at["main"])
        self._stack = self._memory[max(self._at["_end"], chip.top - 2**16) : chip.top - 64]
        self._stack[:] = _PAINT
        self._overhead = 0
        self._overhead = self.ask("nothing")[1]

    def _run(self, start: int) -> int:
        ends = map(ctypes.c_long, (start, self._at["wait"]))
        cycles = self._library.run(self._core, *ends)
        return cycles if cycles >= 0 else sys.exit("The emulated program crashed")

    def ask(self, request: str, given: ArrayLike = ()) -> tuple[np.ndarray, int]:
        """The result of a function of the controller, and the cycles that it took."""
        (self._data if request == "setup" else self._given)[: np.size(given)] = given
        self._memory[self._at["request"]] = _REQUESTS.index(request)
        # It goes on after the nop.
        cycles = self._run(self._at["wait"] + 2) - self._overhead
        return self._result.copy(), cycles

    @property
    def stack(self) -> int:
        """The most bytes of stack that have been in use."""
        return 64 + int(np.maximum.accumulate(self._stack != _PAINT).sum())
