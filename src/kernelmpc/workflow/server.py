"""Runs scripts one after the other, each in a fork of this process.

Importing the library takes longer than most jobs do. Here it happens once, and each job still has
a process of its own. A line on standard input asks for a job. The answer is all that the job
prints, and then a line that starts with `END` and gives its exit status and peak memory in MB.
"""

import ast
import contextlib
import gc
import io
import json
import os
import runpy
import signal
import sys
import traceback
from pathlib import Path

END = "\0end"


def _import_what_it_imports(script: Path) -> None:
    # A fault here comes again in the fork, which reports it.
    with contextlib.suppress(Exception):
        statements = ast.parse(script.read_bytes()).body
        imports: list[ast.stmt] = [
            node for node in statements if isinstance(node, ast.Import | ast.ImportFrom)
        ]
        exec(compile(ast.Module(imports, []), script, "exec"), {})
    # The collector would touch, and so copy, every page that the fork shares.
    gc.freeze()


def _run(script: Path, description: str) -> int:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.stdin = io.StringIO(description)
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as error:
        return error.code if isinstance(error.code, int) else int(error.code is not None)
    except Exception:
        traceback.print_exc()
        return 1
    return 0


def serve() -> None:
    # Ctrl-C between two jobs, or during the imports, must stop the next job too.
    interrupts: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
    for description in sys.stdin:
        script = Path(json.loads(description)["script"])
        _import_what_it_imports(script)
        if (child := os.fork()) == 0:
            status = 130
            try:
                if not interrupts:
                    status = _run(script, description)
            finally:
                os._exit(status)
        _, status, usage = os.wait4(child, 0)
        megabytes = usage.ru_maxrss >> (20 if sys.platform == "darwin" else 10)
        print(f"\n{END} {os.waitstatus_to_exitcode(status)} {megabytes}")


if __name__ == "__main__":
    with contextlib.suppress(BrokenPipeError):
        serve()
    # Taking the imported modules apart would only keep the user waiting.
    os._exit(0)
