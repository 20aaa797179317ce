"""From a problem file to a certified kernel controller. docs/workflow.md describes the rules."""


include: "workflow/rules/common.smk"
include: "workflow/rules/running.smk"
include: "workflow/rules/targets.smk"
include: "workflow/rules/design.smk"
include: "workflow/rules/deliver.smk"
include: "workflow/rules/present.smk"
include: "workflow/rules/studies.smk"
include: "workflow/rules/sweep.smk"
include: "workflow/rules/fit.smk"


if STANDALONE:

    report: "workflow/report/description.rst"


set_default_target()
