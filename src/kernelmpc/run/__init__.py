"""The command, the workflow, and all that a run shows: summary, figures and report."""
