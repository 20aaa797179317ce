cores: all
scheduler: greedy
rerun-incomplete: true
# The `run:` blocks hand their work to a worker, and need no second Snakemake process for that.
force-use-threads: true
# The workflow takes a lock of its own, which a kill does not leave behind.
nolock: true
quiet: host
# Hashing every input of every job would take longer than most rounds do.
max-checksum-file-size: 0
