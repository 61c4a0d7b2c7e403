#!/bin/bash
# Runs a case to its end. It checkpoints before the time limit and requeues itself to go on.
#
#   sbatch [--ntasks=N --time=T ...] slurm/run.sbatch CASE [options of parfrac run]
#
# ---- site settings (add --partition and --account if the site needs them) ----
#SBATCH --job-name=parfrac
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
# Load the MPI and HDF5 modules that parfrac was installed with here, if the site has modules.
venv=${PARFRAC_VENV:-} # the environment with parfrac in it; empty for the one that is active
mpi=${PARFRAC_MPI:-}   # for srun --mpi; empty for pmix with Open MPI and pmi2 with any other
max_restarts=${PARFRAC_MAX_RESTARTS:-20}
# ------------------------------------------------------------------------------
set -u
fail() { echo "run.sbatch: $*" >&2; exit 2; }
[ $# -ge 1 ] || fail "no case file; use sbatch run.sbatch CASE"
[ -z "$venv" ] || PATH=$venv/bin:$PATH
command -v parfrac >/dev/null || fail "parfrac is not on the PATH; activate its environment, or set venv"
vendor="import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.get_vendor())"
[ -n "$mpi" ] || case $(python -c "$vendor") in *"Open MPI"*) mpi=pmix ;; *) mpi=pmi2 ;; esac

# A deadline of parfrac's own, in case SLURM's warning signal never arrives.
deadline=()
left=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format='%A %L' | awk -v id="$SLURM_JOB_ID" '$1 == id {print $2}')
case $left in [0-9]*) deadline=(--wall-time "$left") ;; esac

step='' cancelled=''
trap '[ -z "$step" ] || kill -USR1 "$step"' USR1 # srun passes it on to every rank
trap 'cancelled=yes' TERM
srun --mpi="$mpi" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    parfrac run --resume ${deadline[@]+"${deadline[@]}"} "$@" &
step=$!
while kill -0 "$step" 2>/dev/null; do wait "$step"; done # a trapped signal cuts a wait short
wait "$step"
status=$?

if [ "$status" -ne 75 ] || [ -n "$cancelled" ]; then
    exit "$status"
elif [ "${SLURM_RESTART_COUNT:-0}" -ge "$max_restarts" ]; then
    echo "run.sbatch: unfinished after $max_restarts restarts; submit it again to go on" >&2
    exit 75
fi
job=$SLURM_JOB_ID
[ -z "${SLURM_ARRAY_JOB_ID:-}" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
echo "run.sbatch: requeueing job $job to go on from the checkpoint"
scontrol requeue "$job" || echo "run.sbatch: SLURM refused to requeue; submit it again to go on" >&2
exit 75
