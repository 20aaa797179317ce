# snakemake --profile profiles/slurm --configfile my.yaml
# Add your site's slurm_account and slurm_partition to default-resources.
executor: slurm
jobs: 64
latency-wait: 60
default-resources:
  mem_mb: 2000
  runtime: 120
