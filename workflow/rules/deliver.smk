"""What the user gets: the controller with its certificate, C code, figures, tables and a report."""

from kernelmpc.export.source import file_stem

EXPORT = f"{OUT}/export/{file_stem(SPEC.name)}"
FIGURES = ["law", "trajectories", "rounds"]
SHOWN = FIGURES + ["proof"] * PROVING
TABLES = ["timing", "rounds", "points"]
CONTROLLER = f"{OUT}/controller.json"
CERTIFICATE = f"{OUT}/certificate.json"
REFUSAL = f"{OUT}/not-certified"
LOOP_SOURCES = [f"{EXPORT}.h", f"{EXPORT}.c", f"{EXPORT}_step.c"]


rule certify:
    input:
        **DESIGN_DATA,
        audit=rules.audit.output.audit,
        verdicts=every_round("verdict.json"),
        fits=every_round("fit.json"),
        proof=[f"{PROOF}/outcome.json"] * PROVING,
    output:
        # Snakemake removes old outputs in this order.
        certificate=report(CERTIFICATE, category="Verdict"),
        controller=CONTROLLER,
    log:
        f"{OUT}/logs/certify.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    localrule: True
    run:
        launch("certify", input, output, wildcards, log, threads)


rule export:
    input:
        **problem("design", "labels"),
        controller=CONTROLLER,
        certificate=CERTIFICATE,
        survey=rules.sample.output.survey,
        candidate_table=rules.collect.output.candidate_table,
    output:
        code=f"{EXPORT}.c",
        header=f"{EXPORT}.h",
        admits=f"{EXPORT}_admits.c",
        step=f"{EXPORT}_step.c",
        selftest=f"{EXPORT}_selftest.c",
        vectors=f"{EXPORT}_vectors.csv",
    log:
        f"{OUT}/logs/export.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("export", input, output, wildcards, log, threads)


rule fmu:
    input:
        **problem("design", "labels"),
        controller=CONTROLLER,
        certificate=CERTIFICATE,
        sources=if_certified(LOOP_SOURCES, REFUSAL),
    output:
        unit=f"{EXPORT}.fmu",
    log:
        f"{OUT}/logs/fmu.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("fmu", input, output, wildcards, log, threads)


rule measure_calls:
    """It takes every core, so that other jobs do not disturb the clock."""
    input:
        **problem("design", "labels"),
        controller=CONTROLLER,
    output:
        timing=f"{OUT}/timing.parquet",
    log:
        f"{OUT}/logs/measure_calls.log",
    threads: ALL_CORES
    resources:
        mem_mb=MEMORY,
    run:
        launch("measure_calls", input, output, wildcards, log, threads)


rule tabulate:
    input:
        **problem("labels"),
        controller=CONTROLLER,
        timing=rules.measure_calls.output.timing,
        verdicts=every_round("verdict.json"),
    output:
        **{name: table_files(name) for name in TABLES},
    log:
        f"{OUT}/logs/tabulate.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("tabulate", input, output, wildcards, log, threads)


rule plot:
    input:
        **problem("labels", "figures"),
        controller=CONTROLLER,
        certificate=CERTIFICATE,
        hulls=rules.build_hulls.output.hulls,
        candidate_table=rules.collect.output.candidate_table,
        verdicts=every_round("verdict.json"),
    output:
        files=figure_files("{figure}"),
    wildcard_constraints:
        figure="|".join(FIGURES),
    log:
        f"{OUT}/logs/plot/{{figure}}.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("plot", input, output, wildcards, log, threads)


rule report:
    input:
        **problem("design", "labels", "figures"),
        certificate=CERTIFICATE,
        controller=CONTROLLER,
        timing=rules.measure_calls.output.timing,
        verdicts=every_round("verdict.json"),
        exported=if_certified(LOOP_SOURCES, []),
        pictures=[f"{OUT}/figures/{name}.png" for name in SHOWN],
    output:
        page=report(f"{OUT}/report.html", category="Verdict"),
    log:
        f"{OUT}/logs/report.log",
    threads: 1
    resources:
        mem_mb=MEMORY,
    run:
        launch("report", input, output, wildcards, log, threads)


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
