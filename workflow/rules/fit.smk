"""From logs to ranges. These rules stand apart from the design, and leave its results alone."""


rule fit_logs:
    input:
        settings=fit_settings(text=False),
    output:
        fit=f"{OUT}/fit.json",
        residuals=f"{OUT}/residuals.parquet",
    log:
        f"{OUT}/logs/fit_logs.log",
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
    localrule: True
    message:
        "writing the fitted problem file"
    run:
        run_script("present_fit", locals())
