#!/bin/bash
# Submits a job array of shards, and a job that merges them once they have all succeeded.
# Usage: bash array.sh PROBLEM [REFITS] [SHARDS]
set -euo pipefail
shards=${3:-50}

# Every shard then starts from exactly this estimate, whatever its node's CPU.
pyident fit "${1:?Give a problem file.}" --save fit.pyident

command=(monte-carlo fit.pyident -n "${2:-1000000}" --checkpoint refits)
array=$(sbatch --parsable --array="1-$shards" "$(dirname "$0")/shard.sbatch" "$shards" "${command[@]}")
sbatch --dependency="afterok:${array%%;*}" --wrap="pyident ${command[*]} --merge --csv spread.csv"
