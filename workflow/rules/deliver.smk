"""What the user gets: the controller with its certificate, C code, figures, tables and a report."""

from kernelmpc.verify.verdict import PASSED
from kernelmpc.export.source import file_stem
from kernelmpc.report.words import verdict_in_words
from kernelmpc.base.files import read_json

EXPORT = f"{OUT}/export/{file_stem(SPEC.name)}"
FIGURES = ["law", "trajectories", "rounds"]
TABLES = ["timing", "rounds", "points"]
CONTROLLER = f"{OUT}/controller.json"
CERTIFICATE = f"{OUT}/certificate.json"
REFUSAL = f"{OUT}/not-certified"


def every_round(name):
    return lambda _: expand(f"{ROUND}/{name}", round=range(final_verdict()["round"] + 1))


def deliverables(_):
    if final_verdict()["status"] == PASSED:
        return [CONTROLLER, CERTIFICATE, *rules.export.output, *PRESENTATION]
    return REFUSAL


def summarise():
    say("\n".join(["", *verdict_in_words(read_json(Path(CERTIFICATE)))]))
    say(f"The results are in {OUT}/. Start with report.html.")


rule certify:
    input:
        **DESIGN_DATA,
        audit=rules.audit.output.audit,
        verdicts=every_round("verdict.json"),
        fits=every_round("fit.json"),
    output:
        # Snakemake removes old outputs in this order.
        certificate=CERTIFICATE,
        controller=CONTROLLER,
    run:
        launch(rule, input, output, wildcards)


rule export:
    input:
        **problem("design", "labels"),
        controller=CONTROLLER,
        certificate=CERTIFICATE,
        candidate_table=rules.collect.output.candidate_table,
    output:
        code=f"{EXPORT}.c",
        header=f"{EXPORT}.h",
        selftest=f"{EXPORT}_selftest.c",
        vectors=f"{EXPORT}_vectors.csv",
    run:
        launch(rule, input, output, wildcards)


rule measure_calls:
    input:
        **problem("design", "labels"),
        controller=CONTROLLER,
    output:
        timing=f"{OUT}/timing.parquet",
    # Alone on the machine, so that other jobs do not disturb the clock.
    threads: min(workflow.cores or 1, 8)
    run:
        launch(rule, input, output, wildcards)


rule tabulate:
    input:
        **problem("labels"),
        controller=CONTROLLER,
        timing=rules.measure_calls.output.timing,
        verdicts=every_round("verdict.json"),
    output:
        **{name: [f"{OUT}/tables/{name}.csv", f"{OUT}/tables/{name}.tex"] for name in TABLES},
    run:
        launch(rule, input, output, wildcards)


rule plot:
    input:
        **problem("labels", "figures"),
        controller=CONTROLLER,
        hulls=rules.build_hulls.output.hulls,
        candidate_table=rules.collect.output.candidate_table,
        verdicts=every_round("verdict.json"),
    output:
        files=multiext(f"{OUT}/figures/{{figure,{'|'.join(FIGURES)}}}", ".pdf", ".png"),
    run:
        launch(rule, input, output, wildcards)


rule report:
    input:
        **problem("design", "labels", "figures"),
        certificate=CERTIFICATE,
        controller=CONTROLLER,
        timing=rules.measure_calls.output.timing,
        verdicts=every_round("verdict.json"),
        pictures=[f"{OUT}/figures/{name}.png" for name in FIGURES],
    output:
        page=f"{OUT}/report.html",
    run:
        launch(rule, input, output, wildcards)


PRESENTATION = [
    *rules.report.output,
    *rules.tabulate.output,
    *(f"{OUT}/figures/{name}.{kind}" for name in FIGURES for kind in ("pdf", "png")),
]


rule refuse:
    """Fails every run that ends uncertified, once all else is written."""
    input:
        CONTROLLER,
        CERTIFICATE,
        PRESENTATION,
    output:
        REFUSAL,
    run:
        FAILED_RULES.append(rule)
        raise WorkflowError("no controller was certified")


onsuccess:
    if not workflow.dag_settings.targets or "all" in workflow.dag_settings.targets:
        summarise()


onerror:
    if "refuse" in FAILED_RULES:
        summarise()
