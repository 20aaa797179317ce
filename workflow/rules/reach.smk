"""Terminal ingredients, the MPC's reach set, and the design data."""

SIMULATED = f"{OUT}/shards/simulate"
DRAWN = f"{OUT}/shards/draw"


rule compute_terminal:
    input:
        **settings("model"),
    output:
        terminal=f"{OUT}/terminal.json",
    log:
        f"{OUT}/logs/compute_terminal.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    localrule: True
    run:
        launch("compute_terminal", input, output, wildcards, log, threads)


rule sample:
    input:
        **problem(),
    output:
        starts=f"{OUT}/starts.parquet",
        survey=f"{OUT}/survey.json",
    log:
        f"{OUT}/logs/sample.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("sample", input, output, wildcards, log, threads)


rule simulate:
    input:
        **problem(),
        starts=rules.sample.output.starts,
    output:
        runs=f"{SIMULATED}/{{shard}}-of-{{shards}}/trajectories.parquet",
        cases=f"{SIMULATED}/{{shard}}-of-{{shards}}/cases.parquet",
        quiet=f"{SIMULATED}/{{shard}}-of-{{shards}}/quiet_hulls.parquet",
    log:
        f"{OUT}/logs/simulate/{{shard}}-of-{{shards}}.log",
    threads: 1
    resources:
        mem_mb=DATA_MEMORY,
    run:
        launch("simulate", input, output, wildcards, log, threads)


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
    log:
        f"{OUT}/logs/build_hulls.log",
    threads: 1
    resources:
        mem_mb=DATA_MEMORY,
    localrule: True
    run:
        launch("build_hulls", input, output, wildcards, log, threads)


rule draw:
    input:
        **problem("candidates"),
        runs=rules.build_hulls.output.runs,
        hulls=rules.build_hulls.output.hulls,
        quiet=rules.build_hulls.output.quiet,
    output:
        drawn=f"{DRAWN}/{{shard}}-of-{{shards}}/candidates.parquet",
        cases=f"{DRAWN}/{{shard}}-of-{{shards}}/cases.parquet",
    log:
        f"{OUT}/logs/draw/{{shard}}-of-{{shards}}.log",
    threads: 1
    resources:
        mem_mb=DATA_MEMORY,
    run:
        launch("draw", input, output, wildcards, log, threads)


rule collect:
    input:
        **problem("candidates"),
        references=rules.build_hulls.output.cases,
        drawn=shard_files(DRAWN, 2 * SETTINGS.runs, "candidates.parquet"),
        cases=shard_files(DRAWN, 2 * SETTINGS.runs, "cases.parquet"),
    output:
        candidate_table=f"{OUT}/candidates.parquet",
        cases=f"{OUT}/cases.parquet",
        jump=f"{OUT}/jump.json",
    log:
        f"{OUT}/logs/collect.log",
    threads: 1
    resources:
        mem_mb=DATA_MEMORY,
    localrule: True
    run:
        launch("collect", input, output, wildcards, log, threads)


rule audit:
    input:
        **problem("candidates"),
        cases=rules.collect.output.cases,
    output:
        audit=f"{OUT}/audit.json",
    log:
        f"{OUT}/logs/audit.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("audit", input, output, wildcards, log, threads)
