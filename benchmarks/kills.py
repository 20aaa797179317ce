"""Kill a run at random moments, and check that it ends as an undisturbed one does.

python benchmarks/kills.py [KILLS]
"""

import hashlib
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

from runs import command, run, scratch

EXAMPLE, ARGUMENTS = "pendulum_tight", ("--cores", "2")


def check_pair(results: Path) -> None:
    if (results / "certificate.json").exists():
        named = json.loads((results / "certificate.json").read_text())["hashes"]["controller"]
        if hashlib.sha256((results / "controller.json").read_bytes()).hexdigest() != named:
            sys.exit(f"The certificate in {results} is not that of its controller")


def finish(folder: Path) -> None:
    """Run to the end, and compare with the undisturbed run."""
    outcome = run(EXAMPLE, *ARGUMENTS, folder=folder)
    if outcome.certificate != nominal.certificate:
        sys.exit(f"{outcome.folder} differs from {nominal.folder}")
    check_pair(outcome.folder)


nominal, rng = run(EXAMPLE, *ARGUMENTS), random.Random(0)
wanted, kills, folders = int(sys.argv[1]) if sys.argv[1:] else 20, 0, [scratch()]
while kills < wanted:
    folder, quiet = folders[-1], subprocess.DEVNULL
    process = subprocess.Popen(
        command(EXAMPLE, *ARGUMENTS), cwd=folder, stdout=quiet, stderr=quiet, start_new_session=True
    )
    time.sleep(rng.uniform(0.05, 0.3) * nominal.seconds)
    if process.poll() is not None:
        finish(folder)
        folders.append(scratch())
        continue
    os.killpg(process.pid, signal.SIGINT if kills % 4 == 3 else signal.SIGKILL)
    process.wait()
    kills += 1
    check_pair(folder / "results" / EXAMPLE)
finish(folders[-1])
print(f"{kills} kills over {len(folders)} runs: each ended with the undisturbed certificate")
