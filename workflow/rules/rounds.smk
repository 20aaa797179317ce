"""Algorithm 2, one round at a time. src/kernelmpc/design/loop.py holds the loop itself."""


rule select:
    input:
        unpack(earlier_rounds),
        **DESIGN_DATA,
    output:
        selection=f"{ROUND}/selection.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/rounds/{{round}}/select.log",
    resources:
        mem_mb=DATA_MEMORY,
    localrule: True
    message:
        "round {wildcards.round}: selecting points"
    conda:
        environment
    script:
        "../../scripts/select.py"


rule label:
    input:
        unpack(earlier_rounds),
        **DESIGN_DATA,
        selection=rules.select.output.selection,
    output:
        labels=f"{ROUND}/labels.parquet",
        new_cases=f"{ROUND}/cases.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/rounds/{{round}}/label.log",
    threads: ALL_CORES
    resources:
        mem_mb=DATA_MEMORY,
    localrule: True
    message:
        "round {wildcards.round}: solving the MPC at the new points"
    conda:
        environment
    script:
        "../../scripts/label.py"


rule refit:
    input:
        unpack(earlier_rounds),
        **DESIGN_DATA,
        labels=rules.label.output.labels,
        new_cases=rules.label.output.new_cases,
    output:
        fit=f"{ROUND}/fit.json",
        points=f"{ROUND}/points.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/rounds/{{round}}/refit.log",
    threads: ALL_CORES
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "round {wildcards.round}: fitting the law"
    conda:
        environment
    script:
        "../../scripts/refit.py"


checkpoint verify:
    input:
        unpack(earlier_rounds),
        **DESIGN_DATA,
        new_cases=rules.label.output.new_cases,
        fit=rules.refit.output.fit,
        points=rules.refit.output.points,
    output:
        verdict=f"{ROUND}/verdict.json",
        counterexamples=f"{ROUND}/counterexamples.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/rounds/{{round}}/verify.log",
    threads: ALL_CORES
    resources:
        mem_mb=DATA_MEMORY,
    localrule: QUICK
    message:
        "round {wildcards.round}: testing the law"
    conda:
        environment
    script:
        "../../scripts/verify.py"
