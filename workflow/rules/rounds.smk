"""Algorithm 2: select, label, refit and verify, until a verdict ends the loop."""


rule select:
    input:
        unpack(last_round),
        **DESIGN_DATA,
    output:
        selection=f"{ROUND}/selection.parquet",
    log:
        f"{OUT}/logs/rounds/{{round}}/select.log",
    threads: 1
    resources:
        mem_mb=DATA_MEMORY,
    localrule: True
    run:
        launch("select", input, output, wildcards, log, threads)


rule label:
    input:
        **problem("design"),
        selection=rules.select.output.selection,
    output:
        labels=f"{ROUND}/labels.parquet",
    log:
        f"{OUT}/logs/rounds/{{round}}/label.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    localrule: True
    run:
        launch("label", input, output, wildcards, log, threads)


rule refit:
    input:
        unpack(last_round),
        **DESIGN_DATA,
        labels=rules.label.output.labels,
    output:
        fit=f"{ROUND}/fit.json",
        points=f"{ROUND}/points.parquet",
        screening=f"{ROUND}/screening.json",
    log:
        f"{OUT}/logs/rounds/{{round}}/refit.log",
    threads: ALL_CORES
    resources:
        mem_mb=DATA_MEMORY,
    run:
        launch("refit", input, output, wildcards, log, threads)


checkpoint plan_attempt:
    input:
        unpack(last_round),
        **ATTEMPT_DATA,
    output:
        plan=f"{ROUND}/plan.json",
    log:
        f"{OUT}/logs/rounds/{{round}}/plan_attempt.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    localrule: True
    run:
        launch("plan_attempt", input, output, wildcards, log, threads)


rule attempt:
    input:
        unpack(last_round),
        **ATTEMPT_DATA,
        plan=f"{ROUND}/plan.json",
        trajectories=lambda w: tallies(w, "trajectories") if w.claim == "boxes" else [],
    output:
        tally=f"{ROUND}/{{claim,trajectories|boxes}}/{{shard}}-of-{{shards}}/tally.parquet",
    log:
        f"{OUT}/logs/rounds/{{round}}/{{claim}}-{{shard}}-of-{{shards}}.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("attempt", input, output, wildcards, log, threads)


checkpoint verify:
    input:
        unpack(last_round),
        unpack(attempt_shards),
        **ATTEMPT_DATA,
    output:
        verdict=f"{ROUND}/verdict.json",
        counterexamples=f"{ROUND}/counterexamples.parquet",
    log:
        f"{OUT}/logs/rounds/{{round}}/verify.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("verify", input, output, wildcards, log, threads)
