"""From a problem file to a certified kernel controller. docs/workflow.md describes the rules."""


include: "workflow/rules/common.smk"
include: "workflow/rules/running.smk"
include: "workflow/rules/settings.smk"
include: "workflow/rules/reach.smk"
include: "workflow/rules/loop.smk"
include: "workflow/rules/rounds.smk"
include: "workflow/rules/proof.smk"
include: "workflow/rules/deliver.smk"
include: "workflow/rules/studies.smk"


rule all:
    default_target: True
    input:
        if_certified([CONTROLLER, CERTIFICATE, *rules.export.output, *PRESENTATION], REFUSAL),
