"""The comparison's figure and table."""

import pandas as pd

from kernelmpc.base.progress import say
from kernelmpc.base.tables import read_table
from kernelmpc.report import style
from kernelmpc.report.progress_figures import compare_figure
from kernelmpc.report.tables import write_both
from kernelmpc.workflow.job import job

with job() as j:
    look = j.settings("figures")["spec"]
    traces = {path.stem: read_table(path)[0] for path in j.input["traces"]}
    figure = compare_figure(traces, j.problem.terminal.K is not None, look["width"])
    style.save(figure, j.output["files"], look["dpi"])
    table = pd.concat(pd.DataFrame({"method": name, **trace}) for name, trace in traces.items())
    write_both(table, *j.output["table"])
    say(f"The comparison is in {j.output['files'][-1]}")
