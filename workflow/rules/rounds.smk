"""Algorithm 2, one round at a time. src/kernelmpc/design/loop.py holds the loop itself."""


rule select:
    input:
        unpack(earlier_rounds),
        **DESIGN_DATA,
        after=before_round,
    output:
        selection=f"{ROUND}/selection.parquet",
    log:
        f"{OUT}/logs/rounds/{{round}}/select.log",
    resources:
        mem_mb=DATA_MEMORY,
    localrule: True
    message:
        "round {wildcards.round}: selecting points"
    run:
        run_script("select", locals())


rule label:
    input:
        unpack(earlier_rounds),
        **DESIGN_DATA,
        selection=rules.select.output.selection,
    output:
        labels=f"{ROUND}/labels.parquet",
        new_cases=f"{ROUND}/cases.parquet",
    log:
        f"{OUT}/logs/rounds/{{round}}/label.log",
    threads: ALL_CORES
    resources:
        mem_mb=DATA_MEMORY,
    localrule: True
    message:
        "round {wildcards.round}: solving the MPC at the new points"
    run:
        run_script("label", locals())


rule refit:
    input:
        unpack(earlier_rounds),
        **DESIGN_DATA,
        labels=rules.label.output.labels,
        new_cases=rules.label.output.new_cases,
    output:
        fit=f"{ROUND}/fit.json",
        points=f"{ROUND}/points.parquet",
    log:
        f"{OUT}/logs/rounds/{{round}}/refit.log",
    threads: ALL_CORES
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "round {wildcards.round}: fitting the law"
    run:
        run_script("refit", locals())


checkpoint verify:
    input:
        unpack(earlier_rounds),
        **DESIGN_DATA,
        **implied(new_cases=rules.label.output.new_cases),
        fit=rules.refit.output.fit,
        points=rules.refit.output.points,
    output:
        verdict=f"{ROUND}/verdict.json",
        counterexamples=f"{ROUND}/counterexamples.parquet",
    log:
        f"{OUT}/logs/rounds/{{round}}/verify.log",
    threads: ALL_CORES
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "round {wildcards.round}: testing the law"
    run:
        run_script("verify", locals())
        leave_best_law(wildcards, output.verdict)
