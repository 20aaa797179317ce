"""The comparison's figure and table."""

import pandas as pd

from kernelmpc.base.progress import say
from kernelmpc.base.tables import read_table
from kernelmpc.report import style
from kernelmpc.report.progress_figures import compare_figure
from kernelmpc.report.tables import write_both
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

look = job.params["figures"]["spec"]
traces = {path.stem: read_table(path)[0] for path in job.input["traces"]}
figure = compare_figure(traces, job.problem.terminal.K is not None, look["width"])
style.save(figure, job.output["files"], look["dpi"])
table = pd.concat(pd.DataFrame({"method": name, **trace}) for name, trace in traces.items())
table = table.astype({"points": "Int64"})
write_both(table, *job.output["table"])
last = table.drop_duplicates("method", keep="last").astype({"points": object})
shown = last[["method", "points", "numbers", "failed_share", "unsafe_share", "fit_seconds"]]
say(shown.fillna("-").to_string(index=False, float_format="{:.3g}".format))
if "network" not in traces:
    say("To see a neural network beside these, install kernelmpc[network].")
say(f"The comparison is in {job.output['files'][-1]}")
