"""Figures, tables and the report, and the target that asks for everything."""

FIGURES = ["trajectories", "law"] + ["scenarios"] * bool(SPEC.scenarios) + ["plants"] * bool(MODEL.held.any())
TABLES = ["timing", "rounds", "points"]


def shown(wildcards):
    """The figures that have something to show."""
    names = FIGURES + ["rounds"] * (len(every_round("verdict.json")(wildcards)) > 1)
    if SPEC.verify.proof != "off":
        proof = fresh_record(checkpoints.prove, wildcards)["proof"]
        names += ["proof"] * bool(proof["pieces"] or proof["counterexample"])
    return [f"{OUT}/figures/{name}.{kind}" for name in names for kind in ("pdf", "png")]


rule tabulate:
    input:
        settings=settings_file("labels"),
        terminal=TERMINAL,
        controller=CONTROLLER,
        timing=rules.measure_calls.output.timing,
        verdicts=every_round("verdict.json"),
    output:
        **{name: table_files(name) for name in TABLES},
    log:
        f"{OUT}/logs/tabulate.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "writing the tables"
    run:
        run_script("tabulate", locals())


rule plot:
    input:
        settings=settings_file("figures"),
        terminal=TERMINAL,
        # The other figures can be drawn while the proof runs.
        controller=lambda wildcards: CONTROLLER if wildcards.figure == "law" else [],
        certificate=lambda wildcards: CERTIFICATE if wildcards.figure == "law" else [],
        **dict(rules.stress.output.items()),
        hulls=rules.build_hulls.output.hulls,
        candidate_table=rules.collect.output.candidate_table,
        verdicts=every_round("verdict.json"),
    output:
        files=figure_files("{figure}"),
    wildcard_constraints:
        figure="|".join([*FIGURES, "rounds"]),
    log:
        f"{OUT}/logs/plot/{{figure}}.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "drawing {wildcards.figure}"
    run:
        run_script("plot", locals())


rule plot_proof:
    input:
        settings=settings_file("figures"),
        pieces=f"{OUT}/proof.parquet",
    output:
        files=figure_files("proof"),
    log:
        f"{OUT}/logs/plot/proof.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "drawing the proof"
    run:
        run_script("plot_proof", locals())


rule report:
    input:
        settings=settings_file("figures"),
        terminal=TERMINAL,
        certificate=CERTIFICATE,
        controller=CONTROLLER,
        timing=rules.measure_calls.output.timing,
        verdicts=every_round("verdict.json"),
        exported=if_certified(LOOP_SOURCES, []),
        pictures=shown,
    output:
        page=report(f"{OUT}/report.html", category="Verdict"),
    log:
        f"{OUT}/logs/report.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "writing the report"
    run:
        run_script("report", locals())


PRESENTATION = [*rules.report.output, *rules.tabulate.output]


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


rule all:
    input:
        if_certified([CONTROLLER, CERTIFICATE, *rules.export.output, *PRESENTATION], REFUSAL),
