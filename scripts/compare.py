"""The comparison's figure and table."""

import math

from kernelmpc.core.progress import say
from kernelmpc.core.tables import read_table
from kernelmpc.run import figure_style
from kernelmpc.run.figure_progress import compare_figure
from kernelmpc.run.job import Job
from kernelmpc.run.report_tables import Cell, Table, write_both

job = Job(snakemake)  # type: ignore[name-defined]

look = job.params["figures"]["spec"]
traces = {path.stem: read_table(path)[0] for path in job.input["traces"]}
figure = compare_figure(traces, job.problem.terminal.K is not None, look["width"])
figure_style.save(figure, job.output["files"], look["dpi"])


def rows(method: str, columns: list[str]) -> list[list[Cell]]:
    """A network has no points, and so NaN there. All other counts of points are whole."""
    cells: dict[str, list[Cell]] = {name: traces[method][name].tolist() for name in columns}
    cells["points"] = [int(n) if math.isfinite(n) else None for n in traces[method]["points"]]
    return [[method, *row] for row in zip(*cells.values(), strict=True)]


columns = list(next(iter(traces.values())))
every_row = [row for method in traces for row in rows(method, columns)]
write_both(Table(["method", *columns], every_row), *job.output["table"])
shown = ["points", "numbers", "failed_share", "unsafe_share", "fit_seconds"]
say("\n".join(Table(["method", *shown], [rows(name, shown)[-1] for name in traces]).lines()))
if "network" not in traces:
    say("To see a neural network beside these, install kernelmpc[network].")
say(f"The comparison is in {job.output['files'][-1]}")
