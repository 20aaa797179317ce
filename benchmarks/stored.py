"""Controllers for the benchmarks on chips, written as float32 C under the name "law"."""

import sys
from dataclasses import replace
from pathlib import Path

import board
import numpy as np
from runs import ROOT, problem_path, scratch

from kernelmpc import load
from kernelmpc.core.law import Law
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import Export
from kernelmpc.mpc.checks import check


def _made_up(problem: Problem, points: int) -> Law:
    """The LQR with a few small terms. It takes a chip as long as a designed law of that size."""
    sys.path.append(str(ROOT / "tests"))
    from helpers import random_law

    rng = np.random.default_rng(0)
    widths = rng.uniform(0.3, 1, (points, problem.model.nz)) if points else None
    law = random_law(problem, "squared_exponential", points, rng, widths=widths)
    return replace(
        law, gain=10 * law.gain, weights=law.weights / 10, target=problem.terminal.deviation
    )


class Stored:
    """A controller, given as RESULTS, RESULTS=PROBLEM.yaml or PROBLEM:POINTS.

    A results folder on its own is named after an example or a plant. The last form makes up a law.
    """

    def __init__(self, argument: str) -> None:
        name, _, points = argument.partition(":")
        folder, _, file = argument.partition("=")
        law = None
        if not points:
            controller = load(Path(folder, "controller.json"))
            law, name = controller.law, file or controller.name
        found = check(problem_path(name))
        changes = {"name": "law", "export": Export(precision="float32")}
        self.problem, self.spec = found.problem, found.spec.model_copy(update=changes)
        self.name, self.law = found.spec.name, law or _made_up(self.problem, int(points))
        self.source, self.folder = CSource(self.problem, self.spec, self.law), scratch()
        # No argument is outside this box, which is the longest way to the status.
        box = np.tile([-1e30, 1e30], (self.problem.model.nz, 1))
        (self.folder / "law.h").write_text(self.source.header(box, {}, "", []), "utf-8")
        (self.folder / "law.c").write_text(self.source.code(), "utf-8")
        (self.folder / "law_step.c").write_text(self.source.step(), "utf-8")

    def objects(self, chip: board.Chip, *flags: str) -> list[Path]:
        """chip/law.c and the export, compiled as it was verified: without fused multiply-adds."""
        files = [board.SOURCES / "law.c", self.folder / "law.c", self.folder / "law_step.c"]
        return chip.objects(files, "-std=c99", f"-I{self.folder}", *flags)
