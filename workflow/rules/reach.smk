"""Terminal ingredients, the MPC's reach set, and the design data."""

SIMULATED = f"{OUT}/shards/simulate"
DRAWN = f"{OUT}/shards/draw"


rule compute_terminal:
    input:
        settings=settings_file("model"),
    output:
        terminal=TERMINAL,
        notices=f"{OUT}/notices.json",
    params:
        model=SETTINGS["model"],
    log:
        f"{OUT}/logs/compute_terminal.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "computing the target and the terminal ingredients"
    conda:
        environment
    script:
        "../../scripts/compute_terminal.py"


rule sample:
    input:
        settings=settings_file("reach"),
        terminal=TERMINAL,
    output:
        starts=f"{OUT}/starts.parquet",
        survey=f"{OUT}/survey.json",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
    log:
        f"{OUT}/logs/sample.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "trying the MPC"
    conda:
        environment
    script:
        "../../scripts/sample.py"


rule simulate:
    input:
        settings=settings_file("reach"),
        terminal=TERMINAL,
        starts=rules.sample.output.starts,
    output:
        runs=f"{SIMULATED}/{{shard}}-of-{{shards}}/trajectories.parquet",
        cases=f"{SIMULATED}/{{shard}}-of-{{shards}}/cases.parquet",
        quiet=f"{SIMULATED}/{{shard}}-of-{{shards}}/quiet_hulls.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
    log:
        f"{OUT}/logs/simulate/{{shard}}-of-{{shards}}.log",
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "simulating the MPC"
    conda:
        environment
    script:
        "../../scripts/simulate.py"


rule build_hulls:
    input:
        settings=settings_file("reach"),
        terminal=TERMINAL,
        runs=shard_files(SIMULATED, 2 * SETTINGS.runs, "trajectories.parquet"),
        cases=shard_files(SIMULATED, 2 * SETTINGS.runs, "cases.parquet"),
        quiet=shard_files(SIMULATED, 2 * SETTINGS.runs, "quiet_hulls.parquet"),
    output:
        runs=f"{OUT}/trajectories.parquet",
        cases=f"{OUT}/references.parquet",
        hulls=f"{OUT}/hulls.parquet",
        quiet=f"{OUT}/quiet_hulls.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
    log:
        f"{OUT}/logs/build_hulls.log",
    resources:
        mem_mb=DATA_MEMORY,
    localrule: True
    message:
        "building boxes around the MPC's runs"
    conda:
        environment
    script:
        "../../scripts/build_hulls.py"


rule draw:
    input:
        settings=settings_file("candidates"),
        terminal=TERMINAL,
        runs=rules.build_hulls.output.runs,
        hulls=rules.build_hulls.output.hulls,
        quiet=rules.build_hulls.output.quiet,
    output:
        drawn=f"{DRAWN}/{{shard}}-of-{{shards}}/candidates.parquet",
        cases=f"{DRAWN}/{{shard}}-of-{{shards}}/cases.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        candidates=SETTINGS["candidates"],
    log:
        f"{OUT}/logs/draw/{{shard}}-of-{{shards}}.log",
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "solving the MPC at candidate points"
    conda:
        environment
    script:
        "../../scripts/draw.py"


rule collect:
    input:
        settings=settings_file("candidates"),
        terminal=TERMINAL,
        references=rules.build_hulls.output.cases,
        drawn=shard_files(DRAWN, 2 * SETTINGS.runs, "candidates.parquet"),
        cases=shard_files(DRAWN, 2 * SETTINGS.runs, "cases.parquet"),
    output:
        candidate_table=f"{OUT}/candidates.parquet",
        cases=f"{OUT}/cases.parquet",
        jump=f"{OUT}/jump.json",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        candidates=SETTINGS["candidates"],
    log:
        f"{OUT}/logs/collect.log",
    resources:
        mem_mb=DATA_MEMORY,
    localrule: True
    message:
        "collecting the design data"
    conda:
        environment
    script:
        "../../scripts/collect.py"


rule audit:
    input:
        settings=settings_file("candidates"),
        terminal=TERMINAL,
        cases=rules.collect.output.cases,
    output:
        audit=f"{OUT}/audit.json",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        candidates=SETTINGS["candidates"],
    log:
        f"{OUT}/logs/audit.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "auditing the solver against IPOPT"
    conda:
        environment
    script:
        "../../scripts/audit.py"
