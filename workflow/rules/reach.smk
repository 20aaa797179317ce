"""Terminal ingredients, the MPC's reach set, and the design data."""

SIMULATED = f"{OUT}/shards/simulate"
DRAWN = f"{OUT}/shards/draw"


rule compute_terminal:
    input:
        **settings("model"),
    output:
        terminal=f"{OUT}/terminal.json",
    run:
        launch(rule, input, output, wildcards)


rule sample:
    input:
        **problem(),
    output:
        starts=f"{OUT}/starts.parquet",
    run:
        launch(rule, input, output, wildcards)


rule simulate:
    input:
        **problem(),
        starts=rules.sample.output.starts,
    output:
        runs=f"{SIMULATED}/{{shard}}-of-{{shards}}/trajectories.parquet",
        cases=f"{SIMULATED}/{{shard}}-of-{{shards}}/cases.parquet",
        quiet=f"{SIMULATED}/{{shard}}-of-{{shards}}/quiet_hulls.parquet",
    run:
        launch(rule, input, output, wildcards)


rule build_hulls:
    input:
        **problem(),
        runs=shard_files(SIMULATED, 2 * SETTINGS.runs, "trajectories.parquet"),
        cases=shard_files(SIMULATED, 2 * SETTINGS.runs, "cases.parquet"),
        quiet=shard_files(SIMULATED, 2 * SETTINGS.runs, "quiet_hulls.parquet"),
    output:
        runs=f"{OUT}/trajectories.parquet",
        cases=f"{OUT}/references.parquet",
        hulls=f"{OUT}/hulls.parquet",
        quiet=f"{OUT}/quiet_hulls.parquet",
    run:
        launch(rule, input, output, wildcards)


rule draw:
    input:
        **problem("candidates"),
        runs=rules.build_hulls.output.runs,
        hulls=rules.build_hulls.output.hulls,
        quiet=rules.build_hulls.output.quiet,
    output:
        drawn=f"{DRAWN}/{{shard}}-of-{{shards}}/candidates.parquet",
        cases=f"{DRAWN}/{{shard}}-of-{{shards}}/cases.parquet",
    run:
        launch(rule, input, output, wildcards)


rule collect:
    input:
        **problem("candidates"),
        references=rules.build_hulls.output.cases,
        drawn=shard_files(DRAWN, 2 * SETTINGS.runs, "candidates.parquet"),
        cases=shard_files(DRAWN, 2 * SETTINGS.runs, "cases.parquet"),
    output:
        candidate_table=f"{OUT}/candidates.parquet",
        cases=f"{OUT}/cases.parquet",
    run:
        launch(rule, input, output, wildcards)


rule audit:
    input:
        **problem("candidates"),
        cases=rules.collect.output.cases,
    output:
        audit=f"{OUT}/audit.json",
    run:
        launch(rule, input, output, wildcards)
