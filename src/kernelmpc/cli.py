"""The `kernelmpc` command."""

import argparse
import io
import json
import math
import os
import sys
from pathlib import Path

from kernelmpc import __version__
from kernelmpc.core.errors import KernelMpcError, suggest
from kernelmpc.run.command import run_snakemake, split_arguments, workflow_folder


def _examples() -> dict[str, Path]:
    files = sorted((workflow_folder() / "examples").iterdir())
    return {path.stem: path for path in files if path.suffix in (".yaml", ".ipynb")}


def _init(name: str) -> None:
    examples = _examples()
    name = name.removesuffix(".yaml")
    if name not in examples:
        raise KernelMpcError(f"there is no example '{name}'. {suggest(name, examples)}")
    folder = examples[name].parent
    sources = sorted(folder.glob(f"{name}.*"))
    if has_logs := "\nlogs:" in examples[name].read_text("utf-8"):
        sources += sorted(folder.glob("logs/*"))
    copies = {source.relative_to(folder): source for source in sources}
    for copy in filter(os.path.lexists, copies):
        raise KernelMpcError(f"{copy} exists already. Move it away first.")
    for copy, source in copies.items():
        copy.parent.mkdir(exist_ok=True)
        with copy.open("xb") as file:
            file.write(source.read_bytes())
        print(f"Wrote {copy}")
    verb = "kernelmpc fit" if has_logs else "kernelmpc run"
    verb = verb if examples[name].suffix == ".yaml" else "jupyter lab"
    print(f"Next: {verb} {examples[name].name}")


def _prove(problem: Path, controller: Path, cores: int, effort: float) -> bool:
    from kernelmpc.certify.proof_outcome import PROVED, proof_in_words
    from kernelmpc.certify.proof_stored import stored_prover
    from kernelmpc.certify.prover import THOROUGH
    from kernelmpc.core.progress import working

    if cores < 1 or not 0 < effort < math.inf:
        raise KernelMpcError("--cores and --effort must be numbers above 0")
    with working("proving"):
        prover = stored_prover(problem, controller)
        proof = prover.prove(effort * THOROUGH, cores)
    print(proof_in_words(proof.record()))
    if proof.share:
        print(
            f"That is for the C code in {prover.spec.export.precision}, with every parameter and "
            "disturbance in its range. It says nothing of the cost."
        )
    return proof.status == PROVED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="kernelmpc",
        description="Replace a nonlinear MPC by a few kernel terms, with a certificate and C code.",
    )
    parser.add_argument("--version", action="version", version=f"kernelmpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser(
        "run",
        help="design and certify a controller",
        usage="kernelmpc run [PROBLEM.yaml] [Snakemake's targets and options]",
        description="Design and certify a controller, and write it to ./results. Exits with 0 only "
        "if it is certified. Without a file, runs ./config.yaml, or else the paper's pendulum.",
        epilog="Targets: arduino, fmu, sweep, compare, benchmark. Common options: --cores N, "
        "--dry-run, --config mpc.horizon=20. After an interruption, the same command resumes. "
        f"On SLURM: --profile {workflow_folder() / 'profiles' / 'slurm'}".replace("%", "%%"),
    )
    commands.add_parser(
        "fit",
        help="fit the uncertain constants to the logs",
        usage="kernelmpc fit PROBLEM.yaml [Snakemake's options]",
        description="Fit the uncertain constants to the logs, and write the problem file with "
        "their ranges to results/NAME/fitted.yaml.",
    )
    replay = commands.add_parser(
        "replay", help="say whether some plant in the file's ranges explains a log"
    )
    replay.add_argument("problem", type=Path, help="the problem file")
    replay.add_argument("log", type=Path, help="a log with the columns that the file names")
    check = commands.add_parser("check", help="validate a problem file, and show how it is read")
    check.add_argument("problem", type=Path, help="the problem file")
    simulate = commands.add_parser(
        "simulate",
        help="draw the MPC alone in closed loop, to tune it before any design",
    )
    simulate.add_argument("problem", type=Path, help="the problem file")
    simulate.add_argument(
        "-o", "--output", type=Path, help="a PNG, PDF or SVG; default: results/NAME/simulate.png"
    )
    prove = commands.add_parser(
        "prove",
        help="prove a stored controller for every start and all time",
        description="Prove that a controller keeps a problem file's constraints for ever, from "
        "every start in its initial set. Exits with 0 only if it is proved.",
    )
    prove.add_argument("problem", type=Path, help="the problem file")
    prove.add_argument("controller", type=Path, help="a controller.json")
    prove.add_argument("--cores", type=int, default=os.cpu_count() or 1, help="default: all")
    prove.add_argument(
        "--effort", type=float, default=1, help="scales the budget; 1 is some CPU minutes at most"
    )
    commands.add_parser("schema", help="print the JSON Schema of a problem file, for editors")
    init = commands.add_parser("init", help="write an example problem file to start from")
    init.add_argument("example", help=", ".join(_examples()))
    return parser


def _dispatch(options: argparse.Namespace) -> int:
    """Each command imports only what it needs, so that `--help` answers at once."""
    match options.command:
        case "init":
            _init(options.example)
        case "schema":
            from kernelmpc.model.json_schema import json_schema

            print(json.dumps(json_schema(), indent=2))
        case "check":
            from kernelmpc.run.preview import check

            check(options.problem)
        case "simulate":
            from kernelmpc.run.preview import simulate

            simulate(options.problem, options.output)
        case "replay":
            from kernelmpc.run.replay import replay

            return 0 if replay(options.problem, options.log) else 1
        case "prove":
            proved = _prove(options.problem, options.controller, options.cores, options.effort)
            return 0 if proved else 1
    return 0


def main() -> int:
    arguments = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name such as θ must not crash a terminal that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if arguments[:1] in (["run"], ["fit"]) and not {"-h", "--help"} & set(arguments):
            problem, passed_on = split_arguments(arguments[1:])
            return run_snakemake(problem, ["fit"] * (arguments[0] == "fit") + passed_on)
        return _dispatch(_parser().parse_args(arguments))
    except (KernelMpcError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
