"""From logs to ranges. These rules stand apart from the design, and leave its results alone."""

from kernelmpc.run.fitting import write_mark


def fit_settings(*, text):
    """An input that is rewritten whenever a log or the plant has changed."""

    def mark(wildcards):
        path = f".snakemake/fit/{SPEC.name}/{'text' if text else 'plant'}.json"
        try:
            write_mark(on_disk(path), SETTINGS, on_disk(OUT), text=text)
        except KernelMpcError as error:
            stop(error)
        return path

    return mark


rule fit_logs:
    input:
        settings=fit_settings(text=False),
    output:
        fit=f"{OUT}/fit.json",
        residuals=f"{OUT}/residuals.parquet",
    log:
        f"{OUT}/logs/fit_logs.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "fitting the constants to the logs"
    run:
        run_script("fit_logs", locals())


rule fit:
    input:
        **rules.fit_logs.output,
        settings=fit_settings(text=True),
    output:
        fitted=f"{OUT}/fitted.yaml",
        files=[f"{OUT}/fit.pdf", report(f"{OUT}/fit.png", category="Figures")],
    log:
        f"{OUT}/logs/fit.log",
    resources:
        mem_mb=MEMORY,
    localrule: True
    message:
        "writing the fitted problem file"
    run:
        run_script("present_fit", locals())
