"""Controllers for the benchmarks of the C, written under the name "law"."""

import sys
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import board
import numpy as np
from runs import ROOT, problem_path, scratch

from kernelmpc import Controller, load
from kernelmpc.certify.package import export_files
from kernelmpc.core.files import sha256
from kernelmpc.core.law import Law
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import Export
from kernelmpc.mpc.checks import check
from kernelmpc.run.artifacts import read_survey
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.sampling import Stream, draw_unknowns
from kernelmpc.simulation.simulate import Simulator

sys.path.append(str(ROOT / "tests"))


def _made_up(problem: Problem, points: int) -> Law:
    """The LQR with a few small terms. It takes a chip as long as a designed law of that size."""
    from helpers import random_law  # type: ignore[import-not-found]

    rng = np.random.default_rng(0)
    widths = rng.uniform(0.3, 1, (points, problem.model.nz)) if points else None
    law = random_law(problem, "squared_exponential", points, rng, widths=widths)
    changes = {"gain": 10 * law.gain, "weights": law.weights / 10}
    return replace(law, target=problem.terminal.deviation, **changes)


class Stored:
    """A controller, given as RESULTS, RESULTS=PROBLEM.yaml or PROBLEM:POINTS.

    A results folder on its own is named after an example or a plant. The last form makes up a law.
    """

    def __init__(self, argument: str, precision: str = "float32") -> None:
        name, _, points = argument.partition(":")
        folder, _, file = argument.partition("=")
        self._results, law, self._box = None if points else Path(folder), None, None
        if self._results:
            controller = load(self._results / "controller.json")
            law, self._box, name = controller.law, controller.box, file or controller.name
        found = check(problem_path(name))
        changes = {"name": "law", "export": Export.model_validate({"precision": precision})}
        self.problem, self.spec = found.problem, found.spec.model_copy(update=changes)
        self.name, self.law = found.spec.name, law or _made_up(self.problem, int(points))
        self.source = CSource(self.problem, self.spec, self.law)

    def _controller(self, box: np.ndarray | None) -> Controller:
        names = tuple(self.problem.model.arguments), tuple(self.problem.model.inputs)
        return Controller("law", *names, self.law, True, self.source.loop, box)

    def _run(self, runs: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The readings and the law's arguments (runs, steps, ...) on the bench, with its noise."""
        problem, running, log = self.problem, self._controller(None).start(), []

        def policy(y: np.ndarray) -> np.ndarray:
            u = running(y)
            log.append((y, running.argument))
            return u

        starts = problem.starts(np.random.default_rng(0).random((runs, problem.model.nz)))
        unknowns = draw_unknowns(problem.model, steps, Stream(0), range(runs))
        bench = Simulator(problem, ClosedLoop.round_firmware(problem))
        bench.run(policy, starts, unknowns, record=0)
        y, z = (np.stack(part, axis=1) for part in zip(*log, strict=True))
        # A law that is made up may lose some runs.
        kept = np.abs(y).max((1, 2)) <= 10 * np.median(np.abs(y).max((1, 2)))
        return y[kept], z[kept]

    @cached_property
    def states(self) -> np.ndarray:
        return np.concatenate(self._run(100, self.spec.verify.steps)[1].swapaxes(0, 1))

    def readings(self, runs: int, steps: int) -> np.ndarray:
        """(runs, steps, readings). Each run ends with a missing reading, a wild one and a jump."""
        y = self._run(runs, steps)[0]
        size = np.ptp(y, axis=(0, 1))
        y[:, -16], y[:, -12, 0], y[:, -8:] = np.nan, y[:, -12, 0] + size[0], y[:, -8:] + size / 2
        return y

    def exported(self) -> dict[str, str]:
        """The files of export/, as if the law were certified in this precision."""
        settling, states = None, self.states
        if self._results:
            settling = read_survey(self._results / "survey.json").settling
        box = np.c_[states.min(0), states.max(0)] if self._box is None else self._box
        hashes = {"c_source": sha256(self.source.code()), "c_step": sha256(self.source.step())}
        certificate = {"certified": True, "claim": "", "notices": [], "hashes": hashes}
        controller = self._controller(box)
        return export_files(self.problem, self.spec, {}, controller, certificate, states, settling)

    def objects(self, chip: board.Chip, *flags: str) -> list[Path]:
        """chip/law.c and the export, compiled as it was verified: without fused multiply-adds."""
        folder, source = scratch(), self.source
        # Every argument is above this box, which is the longest way to the status.
        below = np.tile([-2e30, -1e30], (self.problem.model.nz, 1))
        (folder / "law.h").write_text(source.header(below, {}, "", []), "utf-8")
        (folder / "law.c").write_text(source.code(), "utf-8")
        (folder / "law_step.c").write_text(source.step(), "utf-8")
        files = [board.SOURCES / "law.c", folder / "law.c", folder / "law_step.c"]
        return chip.objects(files, "-std=c99", f"-I{folder}", *flags)
