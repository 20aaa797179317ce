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
        results.write_settings(on_disk(OUT), wildcards.stage, SETTINGS.content, SETTINGS.file.path)
        write_text(Path(log[0]), f"Done: wrote {output[0]}\n")
