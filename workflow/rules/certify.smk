"""The best round's law is proved, tried under faults, and written out with its certificate."""

PROOF = f"{OUT}/proof"
CONTROLLER = f"{OUT}/controller.json"
CERTIFICATE = f"{OUT}/certificate.json"
PROOF_DATA = DESIGN_SETTINGS | implied(fit=best_fit) | {"after": last_verdict}
LONG_PROOF = SPEC.verify.proof == "required"


checkpoint prove:
    input:
        **PROOF_DATA,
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
    localrule: True
    message:
        "writing the certificate"
    run:
        run_script("certify", locals())
