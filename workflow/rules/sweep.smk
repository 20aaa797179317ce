"""The target `sweep`: one design for each combination of the values in the key `sweep`."""

from kernelmpc.run.sweep import Sweep

SWEEP = Sweep(SETTINGS, OUT)
SWEEP_SUMMARY = f"{OUT}/sweep.txt"
# What the designs' rules take over from this workflow.
INHERITED = (
    *("SWEEP", "SPEC", "OUT", "STARTED", "ALL_CORES", "MEMORY", "DATA_MEMORY", "QUICK", "DRAWING"),
    *("on_disk", "implied", "in_worker", "fail", "allow_threads"),
)

if SPEC.sweep:

    module designs:
        snakefile:
            "sweep_designs.smk"
        config:
            {name: globals()[name] for name in INHERITED}

    use rule * from designs as sweep_*


rule sweep:
    input:
        settings=settings_file("sweep"),
        design=settings_file("design"),
        certificates=lambda _: [f"{r.folders[-1]}/certificate.json" for r in sweep_rows() if r.folders],
    output:
        table=f"{OUT}/sweep.parquet",
        words=SWEEP_SUMMARY,
        tables=table_files("sweep"),
        figures=figure_files("sweep"),
    params:
        rows=rows_on_disk,
    log:
        f"{OUT}/logs/sweep.log",
    localrule: True
    message:
        "writing the sweep's table"
    run:
        run_script("sweep", locals())
