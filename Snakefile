"""From a problem file to a certified kernel controller. docs/workflow.md describes the rules."""


include: "workflow/rules/common.smk"
include: "workflow/rules/reach.smk"
include: "workflow/rules/rounds.smk"
include: "workflow/rules/deliver.smk"
include: "workflow/rules/studies.smk"


# On a cluster, these would wait longer in the queue than they run.
localrules:
    compute_terminal,
    sample,
    build_hulls,
    collect,
    select,
    label,
    plan_attempt,
    certify,
    write_settings,
    refuse,


rule all:
    default_target: True
    input:
        deliverables,
