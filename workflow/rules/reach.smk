"""Terminal ingredients, the MPC's reach set, and the design data."""

TERMINAL = result("model", "terminal.json")
SURVEY = result("reach", "survey.json")
CANDIDATES = result("candidates", "candidates.parquet")
AUDIT = result("candidates", "audit.json")


rule compute_terminal:
    input:
        settings=settings_file("model"),
    output:
        terminal=f"{OUT}/terminal.json",
        notices=f"{OUT}/notices.json",
    log:
        f"{OUT}/logs/compute_terminal.log",
    localrule: True
    message:
        "computing the target and the terminal ingredients"
    run:
        run_script("compute_terminal", locals())


rule sample:
    input:
        **implied(settings=settings_file("reach")),
        terminal=TERMINAL,
    output:
        starts=f"{OUT}/starts.parquet",
        survey=f"{OUT}/survey.json",
    log:
        f"{OUT}/logs/sample.log",
    localrule: True
    message:
        "trying the MPC"
    run:
        run_script("sample", locals())


rule simulate:
    input:
        **context("reach"),
        starts=rules.sample.output.starts,
        survey=rules.sample.output.survey,
    output:
        runs=f"{OUT}/trajectories.parquet",
        cases=f"{OUT}/references.parquet",
        mpc_labels=f"{OUT}/labels.parquet",
        quiet=f"{OUT}/quiet_hulls.parquet",
    log:
        f"{OUT}/logs/simulate.log",
    threads: ALL_CORES
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "simulating the MPC"
    run:
        run_script("simulate", locals())


rule build_hulls:
    input:
        **implied(settings=settings_file("reach")),
        runs=rules.simulate.output.runs,
    output:
        hulls=f"{OUT}/hulls.parquet",
    log:
        f"{OUT}/logs/build_hulls.log",
    resources:
        mem_mb=DATA_MEMORY,
    localrule: True
    message:
        "building boxes around the MPC's runs"
    run:
        run_script("build_hulls", locals())


rule collect:
    input:
        **context("candidates"),
        references=result("reach", "references.parquet"),
        runs=result("reach", "trajectories.parquet"),
        quiet=result("reach", "quiet_hulls.parquet"),
    output:
        candidate_table=f"{OUT}/candidates.parquet",
        cases=f"{OUT}/cases.parquet",
        jump=f"{OUT}/jump.json",
    log:
        f"{OUT}/logs/collect.log",
    threads: ALL_CORES
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "solving the MPC at candidate points"
    run:
        run_script("collect", locals())


rule audit:
    input:
        **context("candidates"),
        cases=rules.collect.output.cases,
    output:
        audit=f"{OUT}/audit.json",
    log:
        f"{OUT}/logs/audit.log",
    localrule: True
    message:
        "auditing the solver against IPOPT"
    run:
        run_script("audit", locals())
