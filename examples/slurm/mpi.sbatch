#!/bin/bash
# A rank for each core. The first hands out the chunks, and the others fit.
#SBATCH --ntasks=128
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
set -euo pipefail

# Where the MPI library is built for Slurm, srun can take the place of mpiexec.
exec mpiexec -n "$SLURM_NTASKS" pyident monte-carlo "${1:?Give a problem file.}" \
    -n "${2:-1000000}" --mpi --checkpoint refits --progress --csv spread.csv
