"""`snakemake compare` and `snakemake benchmark`."""

from kernelmpc.studies.recipes import METHODS

# A user's own problem is benchmarked alone. Without one, all the examples are.
OWN_PROBLEM = PROBLEM.resolve() != (HOME / "config.yaml").resolve()
BENCHMARKED = [PROBLEM.absolute()] if OWN_PROBLEM else sorted((HOME / "examples").glob("*.yaml"))
BENCHMARK_FOLDER = on_disk(OUT if OWN_PROBLEM else "results")


rule trace_method:
    input:
        **problem("design", "compare"),
        **SURVEY,
        cases=rules.collect.output.cases,
        runs=rules.build_hulls.output.runs,
    output:
        trace=f"{OUT}/compare/{{method}}.parquet",
    log:
        f"{OUT}/logs/compare/{{method}}.log",
    threads: 1
    resources:
        mem_mb=DATA_MEMORY,
    run:
        launch("trace_method", input, output, wildcards, log, threads)


rule compare:
    input:
        **problem("figures"),
        traces=[f"{OUT}/compare/{method}.parquet" for method in METHODS],
    output:
        files=figure_files("compare"),
        table=table_files("compare"),
    log:
        f"{OUT}/logs/compare.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("compare", input, output, wildcards, log, threads)


rule benchmark:
    """It has no output file, so that it measures whenever it is asked to."""
    input:
        problems=BENCHMARKED,
    log:
        f"{OUT}/logs/benchmark.log",
    threads: ALL_CORES
    resources:
        mem_mb=MEMORY,
    run:
        launch("benchmark", input, {"folder": str(BENCHMARK_FOLDER)}, wildcards, log, threads)
