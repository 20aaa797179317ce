# snakemake --profile profiles/slurm --configfile my.yaml
# Add your site's slurm_account and slurm_partition to default-resources.
executor: slurm
jobs: 64
latency-wait: 60
# The plugin would otherwise notice that a job has ended only every 40 s.
slurm-init-seconds-before-status-checks: 10
# Rules that can use every core get this many.
max-threads: 8
default-resources:
  runtime: 120
