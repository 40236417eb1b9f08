#!/bin/bash
# One task of the job array that array.sh submits. It takes the number of shards, then a command.
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

exec pyident "${@:2}" --shard "$SLURM_ARRAY_TASK_ID/$1" --workers "$SLURM_CPUS_PER_TASK" --progress
