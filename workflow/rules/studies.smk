"""`snakemake compare` and `snakemake benchmark`."""

# A user's own problem is benchmarked alone. Without one, all the examples are.
OWN_PROBLEM = SETTINGS.file.path.resolve() != (HOME / "config.yaml").resolve()
BENCHMARKED = [SETTINGS.file.path] if OWN_PROBLEM else sorted((HOME / "examples").glob("*.yaml"))


rule trace_method:
    input:
        settings=[settings_file("design"), settings_file("compare")],
        terminal=TERMINAL,
    output:
        trace=f"{OUT}/compare/{{method}}.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
        compare=SETTINGS["compare"],
    log:
        f"{OUT}/logs/compare/{{method}}.log",
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "comparing: {wildcards.method}"
    conda:
        environment
    script:
        "../../scripts/trace_method.py"


rule compare:
    input:
        settings=settings_file("figures"),
        terminal=TERMINAL,
        traces=method_traces,
    output:
        files=figure_files("compare"),
        table=table_files("compare"),
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        figures=SETTINGS["figures"],
    log:
        f"{OUT}/logs/compare.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "drawing the comparison"
    conda:
        environment
    script:
        "../../scripts/compare.py"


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
    conda:
        environment
    script:
        "../../scripts/benchmark.py"
