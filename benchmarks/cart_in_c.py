"""The cart of cartpole_encoders.yaml, driven through its C alone. Nothing here imports kernelmpc.

python benchmarks/cart_in_c.py results/cartpole_encoders/export
"""

import ctypes
import math
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
from runs import scratch

RUNS, TICKS, SUBSTEPS, DT = 200, 1200, 2, 0.05
CART, POLE, LENGTH, GRAVITY = 1.0, 0.1, 0.8, 9.81


def slope(state: np.ndarray, force: np.ndarray) -> np.ndarray:
    """From the mass matrix of the cart and the pole."""
    _, angle, speed, spin = state
    sine, cosine = np.sin(angle), np.cos(angle)
    push = force - POLE * LENGTH * sine * spin**2 + POLE * GRAVITY * sine * cosine
    acceleration = push / (CART + POLE * sine**2)
    return np.array([speed, spin, acceleration, (GRAVITY * sine + cosine * acceleration) / LENGTH])


def advance(state: np.ndarray, force: np.ndarray, h: float) -> np.ndarray:
    a = slope(state, force)
    b = slope(state + h / 2 * a, force)
    c = slope(state + h / 2 * b, force)
    return state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c, force))


export, built = Path(sys.argv[1]), scratch() / "cart.so"
sources = [export / f"cartpole_encoders{part}.c" for part in ("", "_step")]
subprocess.run(["cc", "-O2", "-shared", "-fPIC", *sources, "-lm", "-o", built], check=True)
library, single = (
    ctypes.CDLL(str(built)),
    "typedef float" in sources[0].with_suffix(".h").read_text(),
)
real = ctypes.c_float if single else ctypes.c_double

rng, memories, u = random.Random(0), [(real * 64)() for _ in range(RUNS)], (real * 1)()
state = np.array([[rng.uniform(-a, a) for _ in range(RUNS)] for a in (1, 0.25, 0.2, 0.2)])
pull, force, furthest, last = np.linspace(-1, 1, RUNS), np.zeros(RUNS), 0.0, 0.0
for memory in memories:
    library.cartpole_encoders_reset(memory)
for tick in range(TICKS):
    for i, memory in enumerate(memories):
        y = state[0, i] + rng.uniform(-1e-3, 1e-3), state[1, i] + rng.uniform(-2e-3, 2e-3)
        library.cartpole_encoders_step(memory, (real * 2)(*y), u)
        force[i] = u[0]
    for _ in range(SUBSTEPS):
        state = advance(state, force + pull, DT / SUBSTEPS)
    distance = float(np.nan_to_num(np.abs(state[0]), nan=math.inf).max())
    furthest, last = max(furthest, distance), max(last, distance) if tick > TICKS / 2 else 0

print(f"{RUNS} runs of {TICKS * DT:g} s, on slopes from -1 to 1 N: the cart stays within")
print(f"{furthest:.3g} m, and within {1e3 * last:.2g} mm in the second half.")
print(f"It ends within {1e3 * np.abs(state[0]).max():.2g} mm (rms {1e3 * state[0].std():.2g} mm).")
