"""`snakemake compare` and `snakemake benchmark`."""

# A user's own problem is benchmarked alone. Without one, all the examples are.
OWN_PROBLEM = SETTINGS.file.path.resolve() != (HOME / "config.yaml").resolve()
BENCHMARKED = [SETTINGS.file.path] if OWN_PROBLEM else sorted((HOME / "examples").glob("*.yaml"))


rule trace_method:
    input:
        settings=settings_file("compare"),
        design=settings_file("design"),
        terminal=TERMINAL,
    output:
        trace=f"{OUT}/compare/{{method}}.parquet",
    log:
        f"{OUT}/logs/compare/{{method}}.log",
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "comparing: {wildcards.method}"
    run:
        run_script("trace_method", locals())


rule compare:
    input:
        settings=settings_file("figures"),
        terminal=TERMINAL,
        traces=method_traces,
    output:
        files=figure_files("compare"),
        table=table_files("compare"),
    log:
        f"{OUT}/logs/compare.log",
    localrule: True
    message:
        "drawing the comparison"
    run:
        run_script("compare", locals())


rule benchmark:
    """It has no output file, so that it measures whenever it is asked to."""
    input:
        problems=[path.absolute() for path in BENCHMARKED],
    params:
        overrides=SETTINGS.overrides,
        folder=lambda _: on_disk(OUT if OWN_PROBLEM else "results"),
    log:
        f"{OUT}/logs/benchmark.log",
    threads: ALL_CORES
    resources:
        mem_mb=MEMORY,
    localrule: QUICK
    message:
        "timing the solvers"
    run:
        run_script("benchmark", locals())
