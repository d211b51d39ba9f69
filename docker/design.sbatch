#!/usr/bin/env bash
#SBATCH --job-name=oedfenics
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --mem=64G
#SBATCH --time=02:00:00
#SBATCH --requeue
#
# Choose sensors in a Slurm job:  sbatch docker/design.sbatch STUDY OUT
#
# With OEDFENICS_IMAGE=oedfenics.sif it runs in that image, and otherwise in the active
# environment. SLURM_MPI_TYPE picks srun's MPI plugin. See docs/clusters.md.
set -euo pipefail
usage="usage: sbatch design.sbatch STUDY OUT"
command=(oedfenics design "${1:?$usage}" --out "${2:?$usage}")

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Each node compiles on its own disk: no locks on a shared one, and none left by an earlier job.
export XDG_CACHE_HOME=${TMPDIR:-/tmp}/oedfenics-cache-$SLURM_JOB_ID
on_each_node=(srun --mpi=none --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1)
"${on_each_node[@]}" rm -rf "$XDG_CACHE_HOME"
"${on_each_node[@]}" mkdir -m 700 "$XDG_CACHE_HOME"
trap '"${on_each_node[@]}" rm -rf "$XDG_CACHE_HOME"' EXIT

launch=()
if [ -n "${OEDFENICS_IMAGE:-}" ]; then
    launch=(apptainer run --bind "$XDG_CACHE_HOME" "$OEDFENICS_IMAGE")
fi

# If srun and MPI do not fit, each task thinks itself alone and all write the same files.
srun --kill-on-bad-exit "${launch[@]}" python3 -c '
import os, sys
from mpi4py import MPI
if MPI.COMM_WORLD.size != int(os.environ["SLURM_NTASKS"]):
    sys.exit("MPI does not see the other tasks: set SLURM_MPI_TYPE to one of those that srun --mpi=list names")'

srun --kill-on-bad-exit "${launch[@]}" "${command[@]}"
