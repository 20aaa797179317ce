"""The sweep's table and figure."""

from kernelmpc.core.files import replacing, write_text
from kernelmpc.run import figure_style
from kernelmpc.run.job import Job
from kernelmpc.run.report_tables import write_both
from kernelmpc.run.sweep import Row
from kernelmpc.run.sweep_table import as_table, sweep_figure, sweep_in_words, sweep_table

job = Job(snakemake)  # type: ignore[name-defined]

keys, look = list(job.params["sweep"]["values"]), job.params["figures"]["spec"]
table = sweep_table([Row(**row) for row in job.params["rows"]])
with replacing(job.output.table) as temporary:
    table.to_parquet(temporary)
write_both(as_table(table), *job.output["tables"])
figure_style.save(sweep_figure(table, keys, look["width"]), job.output["figures"], look["dpi"])
where = f"The table is in {job.output.table}, and names each design's folder.\n"
write_text(job.output.words, sweep_in_words(table, keys) + where)
