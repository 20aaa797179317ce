"""A stored law beside DAQP and TinyMPC on a Cortex-M4F, for a linear plant with bounds.

    python benchmarks/rivals.py results/ballbeam results/masses_region

pip fetches the two solvers' sources into a scratch folder. All three are built in float32 at -O2,
and run in closed loop from the same feasible starts. README.md gives the method, and board.py
says what must be installed.
"""

import ctypes
import re
import sys
import tarfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import board
import casadi as ca
import numpy as np
from runs import header, row
from scipy.linalg import block_diag, solve_discrete_are
from stored import Stored

from kernelmpc.model.equations import column
from kernelmpc.model.shape import is_affine
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.requirements import allowed_gap
from kernelmpc.simulation.sampling import nominal_unknowns
from kernelmpc.simulation.simulate import Simulator, along

DAQP, TINYMPC = "daqp-0.11.0", "tinympc-0.0.8"
RUNS, TUNING_RUNS = 100, 20
ITERATIONS, PENALTIES = (2, 3, 5, 10, 20, 50, 100, 200), (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
# A limit counts as kept if it is exceeded by less than this share of its typical size.
SLACK = 1e-3
DAQP_TOLERANCE = 1e-4
ROOTS = "control", "setup", "begin"
M4 = board.CHIPS["cortex-m4f"]


def fetch(release: str) -> Path:
    name, version = release.split("-")
    pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--no-binary", name]
    board.call(*pip, f"{name}=={version}")
    with tarfile.open(board.work / f"{release}.tar.gz") as archive:
        archive.extractall(board.work, filter="data")
    return board.work / release


def build_daqp() -> list[Path]:
    folder = fetch(DAQP) / "csrc"
    flags = ["-DDAQP_SINGLE_PRECISION", "-DDAQP_NO_SOFT_WEIGHTS", "-fsingle-precision-constant"]
    sources = [board.SOURCES / "daqp.c", *sorted(folder.glob("src/*.c"))]
    return M4.objects(sources, *flags, "-DNDEBUG", f"-I{folder / 'include'}")


def build_tinympc() -> tuple[list[Path], ctypes.CDLL]:
    """The solver that its code generator ships, in floats and silent: for the chip and the host."""
    root = fetch(TINYMPC)
    folder = root / "src/tinympc/codegen/codegen_src/tinympc"
    types, solver = folder / "types.hpp", folder / "admm.cpp"
    types.write_text(types.read_text().replace("double tinytype", "float tinytype"))
    text = re.sub(r".*(iostream|std::cout).*", "", solver.read_text())
    # ρ is held, so the code that adapts it need not take flash.
    solver.write_text(text.replace("if (solver->settings->adaptive_rho)", "if (false)"))
    (whole := board.work / "tiny.cpp").write_text('#include "admm.cpp"\n#include "tinympc.cpp"\n')
    includes = folder, root / "tinympc/TinyMPC/include/Eigen", board.SOURCES
    flags = ["-std=c++17", "-DNDEBUG", "-DEIGEN_NO_IO", "-fno-exceptions", "-fno-rtti", "-w"]
    flags += [f"-I{path}" for path in includes]
    board.call("g++", "-O2", "-shared", "-fPIC", *flags, whole, "-o", "tiny.so")
    return M4.objects([whole], *flags), ctypes.CDLL(str(board.work / "tiny.so"))


@dataclass(frozen=True)
class Host:
    """What `board.Board` does, on this machine and without counting."""

    library: ctypes.CDLL
    inputs: int

    def ask(self, request: str, given: np.ndarray) -> tuple[np.ndarray, int]:
        u = np.zeros(self.inputs, np.float32)
        getattr(self.library, request)(given.astype(np.float32).ctypes, u.ctypes)
        return u, 0


@dataclass(frozen=True)
class Driven:
    """Runs as (steps, runs, ...), with the cycles of each call."""

    z: np.ndarray
    u: np.ndarray
    cycles: np.ndarray


@dataclass(frozen=True)
class Quality:
    """Closed loops against the exact MPC's.

    Attributes:
        bad: the runs that break a limit, or cost more than the file allows.
        gap: the mean extra cost, as a share of the MPC's mean cost.
        excess: how far the worst run breaks a limit, as a share of its typical size.
    """

    bad: int
    gap: float
    excess: float


class Linear:
    """The MPC in the distance e = error z of the states from their target, and v = u − offset z."""

    def __init__(self, stored: Stored) -> None:
        self.problem, self.spec = problem, _ = stored.problem, stored.spec
        model, terminal, nx = problem.model, problem.terminal, problem.model.nx
        both, self.steps = ca.vertcat(model.z, model.u), stored.spec.verify.steps
        plain = len(model.moving) == nx and not (model.spec.constraints or model.has_estimator)
        if not (plain and is_affine(model.nominal_next, both) and terminal.P is not None):
            sys.exit(f"{stored.name} is no linear MPC with bounds alone")

        def value(expression: ca.SX) -> np.ndarray:
            middle = np.r_[terminal.origin[0], terminal.offset[0]]
            return ca.Function("value", [both], [expression])(middle).full()

        self.plant = value(ca.jacobian(model.nominal_next, both))
        self.A, self.B = self.plant[:nx, :nx], self.plant[:nx, model.nz :]
        self.origin = value(ca.jacobian(problem.origin[:nx], model.z))
        self.offset = value(ca.jacobian(problem.offset, model.z))
        at_zero = ca.vertcat(model.nominal_next, problem.origin[:nx], problem.offset)
        if np.abs(ca.Function("at_zero", [both], [at_zero])(0).full()).max() > 1e-9:
            sys.exit(f"The plant and the target of {stored.name} must have no constant term")
        self.error = np.eye(nx, model.nz) - self.origin
        weights = value(ca.hessian(problem.smooth_cost, both)[0]) / 2
        self.Q, self.R = weights[:nx, :nx], weights[model.nz :, model.nz :]
        self.P, self.horizon = terminal.P[0][:nx, :nx], model.spec.mpc.horizon
        self.state_bounds = np.array([state.tightened for state in model.states.values()])

        mpc, rng = Mpc(problem), np.random.default_rng(0)
        starts = problem.starts(rng.random((4 * RUNS, model.nz)))
        self.starts = starts[mpc.feasible(starts)][:RUNS]
        calm = nominal_unknowns(model, self.steps, len(self.starts))
        self.exact = Simulator(problem).run(mpc.start("go_on"), self.starts, calm)

    def on_chip(self, parts: list[Path], data: int = 1) -> board.Board:
        return board.Board(M4, parts, self.problem.model.nz, self.problem.model.nu, data)

    def run(self, controller: board.Board | Host, data: np.ndarray, runs: int = RUNS) -> Driven:
        """The closed loop from the first starts. `data` is for the controller's `setup`."""
        controller.ask("setup", data)
        rows = []
        for z in self.starts[:runs]:
            controller.ask("begin", z)
            for _ in range(self.steps):
                u, cycles = controller.ask("control", z)
                rows.append(np.r_[z, u, cycles])
                z = self.plant @ rows[-1][:-1]
        table, nz = np.reshape(rows, (-1, self.steps, len(rows[0]))).swapaxes(0, 1), len(self.plant)
        return Driven(table[..., :nz], table[..., nz:-1], table[..., -1].astype(int))

    def quality(self, runs: Driven) -> Quality:
        problem, count = self.problem, runs.z.shape[1]
        allowed = allowed_gap(problem, self.spec.verify, "float32")
        g = column(limit.g for limit in problem.model.limits)
        excess = along(problem, g / problem.size(g), runs.z, runs.u).max((0, 2))
        pairs = (runs.z, runs.u), (self.exact.states[:-1, :count], self.exact.inputs[:, :count])
        cost, least = (along(problem, problem.stage_cost, *pair).sum((0, 2)) for pair in pairs)
        dear = ~(cost - least <= allowed.absolute + allowed.relative * least)
        bad = int((dear | ~(excess <= SLACK)).sum())
        return Quality(bad, float(cost.mean() / least.mean() - 1), max(float(excess.max()), 0))

    def for_daqp(self, warm: int) -> np.ndarray:
        """The condensed QP as a least-distance problem with rows of length 1. See chip/daqp.c."""
        (nx, nu), n, model = self.B.shape, self.horizon, self.problem.model
        powers = [np.linalg.matrix_power(self.A, k) for k in range(n + 1)]
        free = np.vstack(powers[1:]) @ self.error
        forced = np.block(
            [[powers[k - j] @ self.B if j <= k else 0 * self.B for j in range(n)] for k in range(n)]
        )
        weights = block_diag(*[self.Q] * (n - 1), self.P)
        hessian = forced.T @ weights @ forced + block_diag(*[self.R] * n)
        best = -np.linalg.solve(hessian, forced.T @ weights @ free)
        root = np.linalg.inv(np.linalg.cholesky(hessian).T)
        # A state's bounds are left out if no exact run comes near them.
        seen, widths = self.exact.states[..., :nx], np.ptp(self.state_bounds, axis=1)
        room = np.minimum(seen - self.state_bounds[:, 0], self.state_bounds[:, 1] - seen).min(
            (0, 1)
        )
        near = np.isfinite(widths) & (room < 0.1 * widths)
        kept = np.tile(near, n)
        rows = np.r_[root, (forced @ root)[kept]]
        inputs = best + np.tile(self.offset, (n, 1))
        states = free + forced @ best + np.tile(self.origin, (n, 1))
        ends = np.r_[np.tile(model.tight_inputs, (n, 1)), np.tile(self.state_bounds, (n, 1))[kept]]
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        rows, ends, shift = rows / lengths, ends / lengths, -np.r_[inputs, states[kept]] / lengths
        sizes = n * nu, len(rows), model.nz, nu, near.sum(), warm, DAQP_TOLERANCE
        parts = (
            rows[np.triu_indices(n * nu)],
            rows[n * nu :],
            ends.T,
            shift,
            inputs[:nu],
            lengths[:nu],
        )
        return np.concatenate([sizes, *(part.ravel() for part in parts)])

    def for_tinympc(self, iterations: int, rho: float, shifted: int) -> np.ndarray:
        """In the typical sizes of the states, the inputs and the cost. See chip/tinympc.cpp."""
        problem, (nx, nu) = self.problem, self.B.shape
        sx, su = problem.terminal.z_scale[:nx, None], problem.terminal.u_scale[:, None]
        A, B, cost = self.A * sx.T / sx, self.B * su.T / sx, problem.size(problem.smooth_cost)[0]
        Q = self.Q * sx * sx.T / cost + rho * np.eye(nx)
        R = self.R * su * su.T / cost + rho * np.eye(nu)
        P = solve_discrete_are(A, B, Q, R)
        inverse = np.linalg.inv(R + B.T @ P @ B)
        K = inverse @ B.T @ P @ A
        maps = self.error / sx, self.origin / sx, self.offset / su, su
        bounds = self.state_bounds / sx, problem.model.tight_inputs / su
        sizes = nx, nu, self.horizon + 1, problem.model.nz, shifted, iterations, rho
        parts = A, B, K, P, inverse, (A - B @ K).T, *maps, *bounds
        return np.concatenate([sizes, *(part.ravel() for part in parts)]).clip(-1e30, 1e30)


def report(name: str, counts: np.ndarray, flash: int, quality: Quality) -> None:
    figures = int(counts.max()), int(counts[1:].max()), int(np.median(counts)), flash
    accuracy = f"{100 * quality.gap:.2f} %", f"{100 * quality.excess:.2f} %"
    row(example, name, *(f"{figure:,}" for figure in figures), quality.bad, *accuracy)


def with_daqp(mpc: Linear) -> None:
    """The way to start with the fewest bad runs, and then the least worst case once it runs."""
    tried = []
    for warm, start in enumerate(("cold", "warm", "warm and shifted")):
        data = mpc.for_daqp(warm)
        runs = mpc.run(mpc.on_chip(daqp_parts, len(data)), data)
        quality, counts = mpc.quality(runs), runs.cycles
        name, order = f"DAQP, {start}", (quality.bad, counts[1:].max())
        tried.append((order, name, counts, daqp_flash + 4 * len(data), quality))
    report(*min(tried, key=lambda entry: entry[0])[1:])


def with_tinympc(mpc: Linear) -> None:
    """The fewest iterations with at most one bad run. They are tuned and judged on the host."""
    settings = list(product(PENALTIES, range(2)))
    for iterations in ITERATIONS:

        def judged(setting: tuple[float, int], runs: int, iterations: int = iterations) -> Quality:
            data = mpc.for_tinympc(iterations, *setting)
            return mpc.quality(mpc.run(Host(tiny_on_host, mpc.problem.model.nu), data, runs))

        found = {setting: judged(setting, TUNING_RUNS) for setting in settings}
        settings.sort(key=lambda s: (found[s].bad, found[s].excess + abs(found[s].gap)))
        settings = settings[: max(4, 3 * len(settings) // 4)]
        if found[settings[0]].bad <= 1 and judged(settings[0], RUNS).bad <= 1:
            break
    quality = judged(settings[0], RUNS)
    (rho, shifted), data = settings[0], mpc.for_tinympc(iterations, *settings[0])
    name = f"TinyMPC, warm{' and shifted' if shifted else ''}, {iterations} iterations, ρ = {rho:g}"
    counts = mpc.run(mpc.on_chip(tiny_parts, len(data)), data, 2).cycles
    report(name, counts, tiny_flash + 4 * len(data), quality)


if not sys.argv[1:]:
    sys.exit(__doc__)
daqp_parts, (tiny_parts, tiny_on_host) = build_daqp(), build_tinympc()
daqp_flash, tiny_flash = (M4.sizes(p, *ROOTS)[0] for p in (daqp_parts, tiny_parts))
counted = "most cycles", "after the first step", "median", "flash"
header("example", "controller", *counted, f"bad runs of {RUNS}", "extra cost", "worst excess")
for stored in map(Stored, sys.argv[1:]):
    example, mpc, parts = stored.name, Linear(stored), stored.objects(M4)
    runs = mpc.run(mpc.on_chip(parts), np.zeros(1))
    name, size = f"kernelmpc, {stored.law.points} points", M4.sizes(parts, *ROOTS)[0]
    report(name, runs.cycles, size, mpc.quality(runs))
    with_daqp(mpc)
    with_tinympc(mpc)
