"""Algorithm 2: select, label, refit and verify, until a verdict ends the loop."""


rule select:
    input:
        unpack(last_round),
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
        settings=settings_file("design"),
        terminal=TERMINAL,
        selection=rules.select.output.selection,
    output:
        labels=f"{ROUND}/labels.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/rounds/{{round}}/label.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "round {wildcards.round}: solving the MPC at the new points"
    conda:
        environment
    script:
        "../../scripts/label.py"


rule refit:
    input:
        unpack(last_round),
        **DESIGN_DATA,
        labels=rules.label.output.labels,
    output:
        fit=f"{ROUND}/fit.json",
        points=f"{ROUND}/points.parquet",
        screening=f"{ROUND}/screening.json",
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


checkpoint plan_attempt:
    input:
        unpack(last_round),
        **ATTEMPT_DATA,
    output:
        plan=f"{ROUND}/plan.json",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/rounds/{{round}}/plan_attempt.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "round {wildcards.round}: planning the test"
    conda:
        environment
    script:
        "../../scripts/plan_attempt.py"


rule attempt:
    input:
        unpack(last_round),
        **ATTEMPT_DATA,
        plan=f"{ROUND}/plan.json",
        trajectories=lambda w: tallies(w, "trajectories") if w.claim == "boxes" else [],
    output:
        tally=f"{ROUND}/{{claim,trajectories|boxes}}/{{shard}}-of-{{shards}}/tally.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/rounds/{{round}}/{{claim}}-{{shard}}-of-{{shards}}.log",
    resources:
        mem_mb=MEMORY,
    localrule: QUICK
    message:
        "round {wildcards.round}: testing on fresh samples, part {wildcards.shard}"
    conda:
        environment
    script:
        "../../scripts/attempt.py"


checkpoint verify:
    input:
        unpack(last_round),
        unpack(attempt_shards),
        **ATTEMPT_DATA,
    output:
        verdict=f"{ROUND}/verdict.json",
        counterexamples=f"{ROUND}/counterexamples.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/rounds/{{round}}/verify.log",
    resources:
        mem_mb=MEMORY,
    localrule: QUICK
    message:
        "round {wildcards.round}: testing on fresh samples"
    conda:
        environment
    script:
        "../../scripts/verify.py"
