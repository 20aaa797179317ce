"""What the user gets: the controller with its certificate, C code, figures, tables and a report."""

from kernelmpc.core.escaping import file_stem

EXPORT = f"{OUT}/export/{file_stem(SPEC.name)}"
FIGURES = ["law", "trajectories", "rounds"]
SHOWN = [*FIGURES, "proof"] if PROVING else FIGURES
TABLES = ["timing", "rounds", "points"]
CONTROLLER = f"{OUT}/controller.json"
CERTIFICATE = f"{OUT}/certificate.json"
REFUSAL = f"{OUT}/not-certified"
LOOP_SOURCES = [f"{EXPORT}.h", f"{EXPORT}.c", f"{EXPORT}_step.c"]


rule stress:
    input:
        **PROOF_DATA,
    output:
        comparison=f"{OUT}/stress.json",
        paths=f"{OUT}/paths.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
    log:
        f"{OUT}/logs/stress.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "trying the law beside the MPC, under faults"
    conda:
        environment
    script:
        "../../scripts/stress.py"


rule certify:
    input:
        comparison=rules.stress.output.comparison,
        **DESIGN_DATA,
        references=rules.simulate.output.cases,
        units=settings_file("labels"),
        notices=rules.compute_terminal.output.notices,
        verdicts=every_round("verdict.json"),
        fit=best_fit,
        proof=f"{PROOF}/outcome.json" if PROVING else [],
    output:
        # Snakemake removes old outputs in this order.
        certificate=report(CERTIFICATE, category="Verdict"),
        controller=CONTROLLER,
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
        labels=SETTINGS["labels"],
    log:
        f"{OUT}/logs/certify.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "writing the certificate"
    conda:
        environment
    script:
        "../../scripts/certify.py"


rule export:
    input:
        settings=settings_file("labels"),
        terminal=TERMINAL,
        controller=CONTROLLER,
        certificate=CERTIFICATE,
        survey=rules.sample.output.survey,
        candidate_table=rules.collect.output.candidate_table,
        refusal=if_certified([], REFUSAL),
    output:
        code=f"{EXPORT}.c",
        header=f"{EXPORT}.h",
        admits=f"{EXPORT}_admits.c",
        step=f"{EXPORT}_step.c",
        selftest=f"{EXPORT}_selftest.c",
        vectors=f"{EXPORT}_vectors.csv",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
        labels=SETTINGS["labels"],
    log:
        f"{OUT}/logs/export.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "writing the C code"
    conda:
        environment
    script:
        "../../scripts/export.py"


rule fmu:
    input:
        settings=settings_file("labels"),
        terminal=TERMINAL,
        controller=CONTROLLER,
        certificate=CERTIFICATE,
        sources=if_certified(LOOP_SOURCES, REFUSAL),
    output:
        unit=f"{EXPORT}.fmu",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
        labels=SETTINGS["labels"],
    log:
        f"{OUT}/logs/fmu.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "building the FMU"
    conda:
        environment
    script:
        "../../scripts/fmu.py"


rule measure_calls:
    """It takes every core, so that other jobs do not disturb the clock."""
    input:
        settings=settings_file("labels"),
        terminal=TERMINAL,
        controller=CONTROLLER,
    output:
        timing=f"{OUT}/timing.parquet",
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
        labels=SETTINGS["labels"],
    log:
        f"{OUT}/logs/measure_calls.log",
    threads: ALL_CORES
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "timing the controller and the MPC"
    conda:
        environment
    script:
        "../../scripts/measure_calls.py"


rule tabulate:
    input:
        settings=settings_file("labels"),
        terminal=TERMINAL,
        controller=CONTROLLER,
        timing=rules.measure_calls.output.timing,
        verdicts=every_round("verdict.json"),
    output:
        **{name: table_files(name) for name in TABLES},
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        labels=SETTINGS["labels"],
    log:
        f"{OUT}/logs/tabulate.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "writing the tables"
    conda:
        environment
    script:
        "../../scripts/tabulate.py"


rule plot:
    input:
        settings=settings_file("figures"),
        terminal=TERMINAL,
        # The other figures can be drawn while the proof runs.
        controller=lambda wildcards: CONTROLLER if wildcards.figure == "law" else [],
        certificate=lambda wildcards: CERTIFICATE if wildcards.figure == "law" else [],
        paths=rules.stress.output.paths,
        hulls=rules.build_hulls.output.hulls,
        candidate_table=rules.collect.output.candidate_table,
        verdicts=every_round("verdict.json"),
    output:
        files=figure_files("{figure}"),
    wildcard_constraints:
        figure="|".join(FIGURES),
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        labels=SETTINGS["labels"],
        figures=SETTINGS["figures"],
    log:
        f"{OUT}/logs/plot/{{figure}}.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "drawing {wildcards.figure}"
    conda:
        environment
    script:
        "../../scripts/plot.py"


rule report:
    input:
        settings=settings_file("figures"),
        terminal=TERMINAL,
        certificate=CERTIFICATE,
        controller=CONTROLLER,
        timing=rules.measure_calls.output.timing,
        verdicts=every_round("verdict.json"),
        exported=if_certified(LOOP_SOURCES, []),
        pictures=[f"{OUT}/figures/{name}.png" for name in SHOWN],
    output:
        page=report(f"{OUT}/report.html", category="Verdict"),
    params:
        model=SETTINGS["model"],
        reach=SETTINGS["reach"],
        design=SETTINGS["design"],
        labels=SETTINGS["labels"],
        figures=SETTINGS["figures"],
    log:
        f"{OUT}/logs/report.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "writing the report"
    conda:
        environment
    script:
        "../../scripts/report.py"


PRESENTATION = [
    *rules.report.output,
    *rules.tabulate.output,
    *(f"{OUT}/figures/{name}.{kind}" for name in SHOWN for kind in ("pdf", "png")),
]


rule refuse:
    """Fails every run that ends uncertified, once all else is written."""
    input:
        CONTROLLER,
        CERTIFICATE,
        PRESENTATION,
    output:
        REFUSAL,
    log:
        f"{OUT}/logs/refuse.log",
    localrule: True
    run:
        refuse(log)
