"""The record of each stage's settings. Writing a new one removes what the old settings earned."""


rule write_settings:
    input:
        start_mark,
    output:
        f"{OUT}/settings/{{stage}}-{{key}}.json",
    log:
        f"{OUT}/logs/settings/{{stage}}-{{key}}.log",
    localrule: True
    run:
        record_settings(wildcards.stage, log)
