#!/bin/bash
# One node, with threads. If the time limit ends the job, submit it again: it resumes.
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=32
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

exec pyident monte-carlo "${1:?Give a problem file.}" -n "${2:-1000000}" \
    --workers "$SLURM_CPUS_PER_TASK" --checkpoint refits --progress --csv spread.csv
