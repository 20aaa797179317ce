"""`snakemake compare` and `snakemake benchmark`."""

from kernelmpc.studies.recipes import METHODS

# A user's own problem is benchmarked alone. Without one, all the examples are.
OWN_PROBLEM = CHECKED.file.path != HOME / "config.yaml"
BENCHMARKED = [CHECKED.file.path] if OWN_PROBLEM else sorted((HOME / "examples").glob("*.yaml"))


rule trace_method:
    input:
        **problem("design", "compare"),
        cases=rules.collect.output.cases,
        runs=rules.build_hulls.output.runs,
    output:
        trace=f"{OUT}/compare/{{method}}.parquet",
    run:
        launch(rule, input, output, wildcards)


rule compare:
    input:
        **problem("figures"),
        traces=[f"{OUT}/compare/{method}.parquet" for method in METHODS],
    output:
        files=multiext(f"{OUT}/figures/compare", ".pdf", ".png"),
        table=multiext(f"{OUT}/tables/compare", ".csv", ".tex"),
    run:
        launch(rule, input, output, wildcards)


rule benchmark:
    """It has no output file, so that it measures whenever it is asked to."""
    input:
        problems=BENCHMARKED,
    threads: min(workflow.cores or 1, 8)
    run:
        launch(rule, input, {"folder": OUT if OWN_PROBLEM else "results"}, wildcards)
