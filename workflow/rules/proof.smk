"""The proof of the best round's law, for every start and all time. docs/proof.md describes it."""

from kernelmpc.proof.prover import GROUPS

PROOF = f"{OUT}/proof"
PROOF_DATA = problem("design") | {
    "verdicts": every_round("verdict.json"),
    "fits": every_round("fit.json"),
}
PROOF_SHARDS = min(GROUPS, max(SPEC.shards, 8 if SPEC.verify.proof == "required" else 2))
PROVING = SPEC.verify.proof != "off"


rule open_proof:
    input:
        **PROOF_DATA,
    output:
        opening=f"{PROOF}/opening.parquet",
    log:
        f"{OUT}/logs/open_proof.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("open_proof", input, output, wildcards, log, threads)


rule deepen_proof:
    input:
        **PROOF_DATA,
        opening=rules.open_proof.output.opening,
    output:
        pieces=f"{PROOF}/{{shard}}-of-{{shards}}/pieces.parquet",
    log:
        f"{OUT}/logs/deepen_proof/{{shard}}-of-{{shards}}.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("deepen_proof", input, output, wildcards, log, threads)


checkpoint prove:
    input:
        **PROOF_DATA,
        opening=rules.open_proof.output.opening,
        shards=[f"{PROOF}/{i}-of-{PROOF_SHARDS}/pieces.parquet" for i in range(PROOF_SHARDS)],
    output:
        outcome=f"{PROOF}/outcome.json",
        pieces=f"{OUT}/proof.parquet",
    log:
        f"{OUT}/logs/prove.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("prove", input, output, wildcards, log, threads)


rule plot_proof:
    input:
        **settings("model", "labels", "figures"),
        pieces=f"{OUT}/proof.parquet",
    output:
        files=figure_files("proof"),
    log:
        f"{OUT}/logs/plot/proof.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("plot_proof", input, output, wildcards, log, threads)
