#!/bin/bash
# A scan over four nodes. Submit it with `sbatch slurm.sh`, from a folder that all nodes share.
# If the time runs out, submit it again: it resumes, with any number of nodes.
#SBATCH --job-name=thimble
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
# One core for each of a point's four chains.
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=04:00:00
# SIGTERM two minutes before the limit, on which every process saves and ends.
#SBATCH --signal=TERM@120

set -euo pipefail

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    thimble scan thirring --mu 0.8:1.4:4 --target-error 0.01 --out condensate.csv --distributed
