"""The best round's law is proved, tried under faults, and written out with its certificate."""

PROOF = f"{OUT}/proof"
CONTROLLER = f"{OUT}/controller.json"
CERTIFICATE = f"{OUT}/certificate.json"
PROOF_DATA = DESIGN_SETTINGS | implied(fit=best_fit) | {"after": last_verdict}
# One job proves on all of its cores. Shards spread the proof over the nodes of a cluster.
PROOF_SHARDS = [f"{PROOF}/{i}-of-{SPEC.shards}/pieces.json" for i in range(SPEC.shards)]
LONG_PROOF = SPEC.verify.proof == "required" and SPEC.shards == 1


rule open_proof:
    input:
        **PROOF_DATA,
    output:
        opening=f"{PROOF}/opening.json",
    log:
        f"{OUT}/logs/open_proof.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "opening the proof"
    run:
        run_script("open_proof", locals())


rule deepen_proof:
    input:
        **PROOF_DATA,
        opening=rules.open_proof.output.opening,
    output:
        pieces=f"{PROOF}/{{shard}}-of-{{shards}}/pieces.json",
    log:
        f"{OUT}/logs/deepen_proof/{{shard}}-of-{{shards}}.log",
    resources:
        mem_mb=MEMORY,
    message:
        "proving, part {wildcards.shard}"
    run:
        run_script("deepen_proof", locals())


checkpoint prove:
    input:
        **PROOF_DATA,
        opening=rules.open_proof.output.opening if SPEC.shards > 1 else [],
        shards=PROOF_SHARDS if SPEC.shards > 1 else [],
    output:
        outcome=f"{PROOF}/outcome.json",
        pieces=f"{OUT}/proof.parquet",
    log:
        f"{OUT}/logs/prove.log",
    threads: ALL_CORES if LONG_PROOF else 1
    resources:
        mem_mb=MEMORY,
    localrule: not LONG_PROOF
    message:
        "proving"
    run:
        run_script("prove", locals())


rule stress:
    input:
        **PROOF_DATA,
    output:
        comparison=f"{OUT}/stress.json",
        paths=f"{OUT}/paths.parquet",
        plants=f"{OUT}/plants.parquet",
        scenarios=[f"{OUT}/scenarios/{i}.parquet" for i in range(len(SPEC.scenarios))],
    log:
        f"{OUT}/logs/stress.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "trying the law beside the MPC, under faults"
    run:
        run_script("stress", locals())


rule certify:
    input:
        comparison=rules.stress.output.comparison,
        **DESIGN_DATA | context("labels"),
        **implied(
            references=result("reach", "references.parquet"),
            notices=result("model", "notices.json"),
            verdicts=every_round("verdict.json"),
            fit=best_fit,
        ),
        proof=proof_outcome,
    output:
        # Snakemake removes old outputs in this order.
        certificate=report(CERTIFICATE, category="Verdict"),
        controller=CONTROLLER,
    log:
        f"{OUT}/logs/certify.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "writing the certificate"
    run:
        run_script("certify", locals())
