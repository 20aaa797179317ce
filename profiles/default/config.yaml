cores: all
scheduler: greedy
rerun-incomplete: true
# The `run:` blocks only start a script, and need no second Snakemake process for that.
force-use-threads: true
quiet: [host]
