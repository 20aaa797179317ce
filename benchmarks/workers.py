"""What the lasting workers save: one run with them, and one with a new Python for each script.

python benchmarks/workers.py [PROBLEM]

Both runs are started by `snakemake`, with an empty compiler cache.
"""

import json
import os
import resource
import subprocess
import sys
import time

from runs import ROOT, header, problem_path, row, scratch

OURS = f"include: {str(ROOT / 'Snakefile')!r}\n"
SNAKEFILES = {"workers": OURS, "new processes": f"{OURS}from snakemake.script import script\n"}


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


problem = problem_path(sys.argv[1] if sys.argv[1:] else "ballbeam")
header("scripts run in", "jobs", "seconds", "CPU seconds", "controller")
for way, snakefile in SNAKEFILES.items():
    folder = scratch()
    (folder / "Snakefile").write_text(snakefile, encoding="utf-8")
    options = ["--configfile", problem, "--workflow-profile", ROOT / "profiles" / "default"]
    began, cpu = time.perf_counter(), cpu_seconds()
    subprocess.run(
        [sys.executable, "-m", "snakemake", *map(str, options)],
        cwd=folder,
        env=os.environ | {"KERNELMPC_CACHE": str(folder / "cache")},
        capture_output=True,
        check=True,
    )
    seconds, cpu = time.perf_counter() - began, cpu_seconds() - cpu
    (certificate,) = folder.glob("results/*/certificate.json")
    jobs = len(list(folder.glob("results/*/logs/**/*.log")))
    row(way, jobs, seconds, cpu, json.loads(certificate.read_bytes())["hashes"]["controller"][:8])
