cores: all
scheduler: greedy
rerun-incomplete: true
# The two `run:` blocks write one small file each, and need no second Snakemake process for that.
force-use-threads: true
# The workflow takes a lock of its own, which a kill does not leave behind.
nolock: true
quiet: [host]
