"""The proof of the best round's law, for every start and all time. docs/proof.md describes it."""

PROOF = f"{OUT}/proof"
PROOF_DATA = DESIGN_SETTINGS | SURVEY | {"fit": best_fit}
# One job proves on all of its cores. Shards spread the proof over the nodes of a cluster.
PROOF_SHARDS = [f"{PROOF}/{i}-of-{SPEC.shards}/pieces.parquet" for i in range(SPEC.shards)]
LONG_PROOF = SPEC.verify.proof == "required" and SPEC.shards == 1
PROVING = SPEC.verify.proof != "off"


rule open_proof:
    input:
        **PROOF_DATA,
    output:
        opening=f"{PROOF}/opening.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/open_proof.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "opening the proof"
    conda:
        environment
    script:
        "../../scripts/open_proof.py"


rule deepen_proof:
    input:
        **PROOF_DATA,
        opening=rules.open_proof.output.opening,
    output:
        pieces=f"{PROOF}/{{shard}}-of-{{shards}}/pieces.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/deepen_proof/{{shard}}-of-{{shards}}.log",
    resources:
        mem_mb=MEMORY,
    message:
        "proving, part {wildcards.shard}"
    conda:
        environment
    script:
        "../../scripts/deepen_proof.py"


checkpoint prove:
    input:
        **PROOF_DATA,
        opening=rules.open_proof.output.opening if SPEC.shards > 1 else [],
        shards=PROOF_SHARDS if SPEC.shards > 1 else [],
    output:
        outcome=f"{PROOF}/outcome.json",
        pieces=f"{OUT}/proof.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/prove.log",
    threads: ALL_CORES if LONG_PROOF else 1
    resources:
        mem_mb=MEMORY,
    localrule: not LONG_PROOF
    message:
        "proving"
    conda:
        environment
    script:
        "../../scripts/prove.py"


rule plot_proof:
    input:
        settings=settings_file("figures"),
        pieces=f"{OUT}/proof.parquet",
    output:
        files=figure_files("proof"),
    params:
        model=SETTINGS["model"],
        labels=SETTINGS["labels"],
        figures=SETTINGS["figures"],
    log:
        f"{OUT}/logs/plot/proof.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "drawing the proof"
    conda:
        environment
    script:
        "../../scripts/plot_proof.py"
