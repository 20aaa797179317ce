"""One design, from its settings to its certificate. A sweep uses these rules a second time.

The including file says where results lie: in `OUT`, and for an earlier stage in `folder_of`.
"""


include: "inputs.smk"


wildcard_constraints:
    round=r"\d+",
    stage=r"[a-z]+",
    key=r"[0-9a-f]{16}",
    variant=r"[a-z]+-[0-9a-f]{16}",


rule write_settings:
    """Writing a stage's new settings removes what the old ones earned."""
    input:
        start_mark,
    output:
        f"{OUT}/settings/{{stage}}-{{key}}.json",
    log:
        f"{OUT}/logs/settings/{{stage}}-{{key}}.log",
    localrule: True
    run:
        record_settings(wildcards, log)


include: "reach.smk"
include: "loop.smk"
include: "rounds.smk"
include: "certify.smk"
