# snakemake --profile profiles/slurm --configfile my.yaml
# Add your site's slurm_account and slurm_partition to default-resources.
executor: slurm
jobs: 64
latency-wait: 60
# Rules that can use every core get this many.
max-threads: 8
default-resources:
  runtime: 120
