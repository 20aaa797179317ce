"""Terminal ingredients, the MPC's reach set, and the design data."""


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
        survey=rules.sample.output.survey,
    output:
        runs=f"{OUT}/trajectories.parquet",
        cases=f"{OUT}/references.parquet",
        mpc_labels=f"{OUT}/labels.parquet",
        quiet=f"{OUT}/quiet_hulls.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
    log:
        f"{OUT}/logs/simulate.log",
    threads: ALL_CORES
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
        runs=rules.simulate.output.runs,
    output:
        hulls=f"{OUT}/hulls.parquet",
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


rule collect:
    input:
        settings=settings_file("candidates"),
        terminal=TERMINAL,
        references=rules.simulate.output.cases,
        runs=rules.simulate.output.runs,
        quiet=rules.simulate.output.quiet,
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
    threads: ALL_CORES
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "solving the MPC at candidate points"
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
