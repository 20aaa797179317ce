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
    table = table.astype({"points": "Int64"})
    write_both(table, *j.output["table"])
    last = table.drop_duplicates("method", keep="last").astype({"points": object})
    shown = last[["method", "points", "numbers", "failed_share", "unsafe_share", "fit_seconds"]]
    say(shown.fillna("-").to_string(index=False, float_format="{:.3g}".format))
    if "network" not in traces:
        say("To see a neural network beside these, install kernelmpc[network].")
    say(f"The comparison is in {j.output['files'][-1]}")
