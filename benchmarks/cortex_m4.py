"""Cross-compile a float32 export for a Cortex-M4F, measure it, and run its self-test under QEMU.

    python benchmarks/cortex_m4.py [results/NAME/export]

Without a folder, it first certifies the pendulum in float32. It needs Debian's gcc-arm-none-eabi,
libnewlib-arm-none-eabi and qemu-system-arm.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from runs import header as header_row
from runs import row, run, scratch

FLAGS = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Os -std=c99 -Wall -Wextra"
FLAGS += " -Wdouble-promotion -pedantic -Werror"
# The stack pointer and the reset handler, which turns the FPU on before newlib starts.
STARTUP = """
    .syntax unified
    .section .vectors, "a"
    .word 0x20100000, reset
    .text
    .thumb_func
reset:
    ldr r0, =0xE000ED88
    ldr r1, =0x00F00000
    str r1, [r0]
    dsb
    isb
    b _start
"""
work = scratch()


def call(*words: object) -> str:
    done = subprocess.run(
        list(map(str, words)), cwd=work, capture_output=True, text=True, timeout=120
    )
    if done.returncode:
        sys.exit(f"{words[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


for tool in ("arm-none-eabi-gcc", "qemu-system-arm"):
    if not shutil.which(tool):
        sys.exit(f"{tool} is not on the PATH.\n{__doc__}")
if sys.argv[1:]:
    export = Path(sys.argv[1]).resolve()
else:
    export = run("pendulum", "--config", "export={precision: float32}").folder / "export"
(header,) = export.glob("*.h")
gcc = ["arm-none-eabi-gcc", *FLAGS.split()]
header_row("file", "flash", "static RAM", "stack at most", "needs")
parts = ["", "_step", "_admits"]
for part in parts:
    call(*gcc, "-fstack-usage", "-c", export / f"{header.stem}{part}.c", "-o", f"c{part}.o")
    sizes = call("arm-none-eabi-size", f"c{part}.o").splitlines()[1].split()[:3]
    text, data, zeroed = map(int, sizes)
    frames = (work / f"c{part}.su").read_text().splitlines()
    needs = call("arm-none-eabi-nm", "--undefined-only", f"c{part}.o").split()[1::2]
    stack = sum(int(line.split("\t")[1]) for line in frames)
    row(f"{header.stem}{part}.c", text + data, data + zeroed, stack, ", ".join(needs))

(work / "startup.s").write_text(STARTUP)
sources = ["startup.s", *(f"c{part}.o" for part in parts), export / f"{header.stem}_selftest.c"]
call(
    *gcc,
    *sources,
    "--specs=rdimon.specs",
    "-Wl,--section-start=.vectors=0",
    "-lm",
    "-o",
    "test.elf",
)
said = call(
    "qemu-system-arm",
    "-M",
    "mps2-an386",
    "-display",
    "none",
    "-monitor",
    "none",
    "-serial",
    "none",
    "-semihosting",
    "-kernel",
    "test.elf",
)
print(f"under QEMU: {said.strip().splitlines()[-1]}")
sys.exit("self-test passed" not in said)
