"""Whole runs, `check` and `simulate`, timed beside another git revision with empty caches.

python benchmarks/against_revision.py [PROBLEM ...] [--revision 6ea6885] [--commands run check]

A problem is a path, or the name of an example or of a file in benchmarks/plants/. Both sides get
the same file and the same Python, and run on one core each. Times are CPU seconds, and memory is
the peak of the largest process.
"""

import argparse
import io
import json
import statistics
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

from runs import PLANTS, ROOT, Timed, header, problem_path, row, scratch, timed

RUNS = ["ballbeam", "hotend", "balancer", "cartpole_region", "quadcopter_region"]


def unpacked(revision: str) -> Path:
    archive = subprocess.run(["git", "archive", revision], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(archive.stderr.decode())
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder := scratch(), filter="data")
    return folder


def outcome(result: Timed) -> str:
    if result.status is None:
        return "out of time"
    for path in result.folder.glob("results/*/certificate.json"):
        record = json.loads(path.read_text("utf-8"))
        return f"{record['points']} points" if record["certified"] else "not certified"
    return "refused" if result.status else "done"


def compare(verb: str, problems: list[str], old: Path) -> None:
    print(f"\n{verb}, beside {options.revision}\n")
    columns = [f"{side} {what}" for side in ("old", "new") for what in ("s", "MB", "outcome")]
    header("problem", *columns, "speed-up", "folder")
    ratios, cores = [], ["--cores", "1"] if verb == "run" else []

    def one(job: tuple[Path, Path]) -> Timed:
        return timed([verb, str(job[0]), *cores], job[1], limit=options.limit)

    paths = [problem_path(problem) for problem in problems]
    results = ThreadPoolExecutor(2).map(one, product(paths, (old, ROOT)))
    for problem, before, after in zip(paths, results, results, strict=True):
        cells = [(round(r.cpu, 1), round(r.megabytes), outcome(r)) for r in (before, after)]
        # A command that failed or was stopped has not done the same work.
        comparable = before.status == after.status == 0
        if comparable:
            ratios.append(before.cpu / after.cpu)
        row(problem.stem, *cells[0], *cells[1], ratios[-1] if comparable else "-", after.folder)
    if ratios:
        print(
            f"\nSpeed-up on the {len(ratios)} that both sides finished: "
            f"{statistics.geometric_mean(ratios):.2f} in the geometric mean, "
            f"and {min(ratios):.2f} at least."
        )


parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument(
    "problems", nargs="*", help=f"default: {' '.join(RUNS)}, and for the other commands all plants"
)
parser.add_argument("--revision", default="6ea6885")
verbs = ["run", "check", "simulate"]
parser.add_argument("--commands", nargs="+", choices=verbs, default=verbs)
parser.add_argument("--limit", type=float, default=600, help="seconds that a command may take")
options = parser.parse_args()

revision = unpacked(options.revision)
for tree in (revision, ROOT):
    # As in an installed package. Otherwise one side might compile its Python in every process.
    subprocess.run([sys.executable, "-m", "compileall", "-q", tree / "src"], check=True)
for command in options.commands:
    default = RUNS if command == "run" else sorted(path.stem for path in PLANTS.glob("*.yaml"))
    compare(command, options.problems or default, revision)
