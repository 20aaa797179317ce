"""Figures, tables and the report, and the target that asks for everything."""

FIGURES = ["trajectories", "law"]
FIGURES += ["scenarios"] * bool(SPEC.scenarios) + ["plants"] * bool(MODEL.held.any())
TABLES = ["timing", "rounds", "points"]


rule tabulate:
    input:
        **context("labels"),
        **implied(controller=CONTROLLER, verdicts=every_round("verdict.json")),
        timing=rules.measure_calls.output.timing,
    output:
        **{name: table_files(name) for name in TABLES},
    log:
        f"{OUT}/logs/tabulate.log",
    localrule: True
    message:
        "writing the tables"
    run:
        run_script("tabulate", locals())


rule plot:
    input:
        **context("figures"),
        **implied(
            controller=lambda wildcards: CONTROLLER if wildcards.figure == "law" else [],
            candidate_table=rules.collect.output.candidate_table,
            verdicts=every_round("verdict.json"),
        ),
        **dict(rules.stress.output.items()),
        hulls=rules.build_hulls.output.hulls,
        # The other figures can be drawn while the proof runs.
        certificate=lambda wildcards: CERTIFICATE if wildcards.figure == "law" else [],
    output:
        files=figure_files("{figure}"),
    wildcard_constraints:
        figure="|".join([*FIGURES, "rounds"]),
    log:
        f"{OUT}/logs/plot/{{figure}}.log",
    localrule: True
    message:
        "drawing {wildcards.figure}"
    run:
        run_script("plot", locals())


rule plot_proof:
    input:
        **implied(settings=settings_file("figures")),
        pieces=f"{OUT}/proof.parquet",
    output:
        files=figure_files("proof"),
    log:
        f"{OUT}/logs/plot/proof.log",
    localrule: True
    message:
        "drawing the proof"
    run:
        run_script("plot_proof", locals())


rule report:
    input:
        **context("figures"),
        **implied(certificate=CERTIFICATE, controller=CONTROLLER, verdicts=every_round("verdict.json")),
        timing=rules.measure_calls.output.timing,
        exported=if_certified(LOOP_SOURCES, []),
        pictures=shown,
        # These can be drawn while the proof runs.
        early=design_figures,
    output:
        page=report(f"{OUT}/report.html", category="Verdict"),
    log:
        f"{OUT}/logs/report.log",
    localrule: True
    message:
        "writing the report"
    run:
        run_script("report", locals())


PRESENTATION = [*rules.report.output, *rules.tabulate.output]


rule refuse:
    """Fails every run that ends uncertified, once all else is written."""
    input:
        PRESENTATION,
        **implied(files=[CONTROLLER, CERTIFICATE]),
    output:
        REFUSAL,
    log:
        f"{OUT}/logs/refuse.log",
    localrule: True
    run:
        refuse(log)


rule all:
    input:
        if_certified([*rules.export.output, *PRESENTATION], REFUSAL),
        **implied(files=[CONTROLLER, CERTIFICATE]),
