#!/bin/bash
# Runs a case to its end. It checkpoints before the time limit and requeues itself to go on, as it
# does when a node or a link fails.
#
#   sbatch --ntasks=N [--time=T ...] slurm/run.sbatch CASE [options of parfrac run]
#   sbatch --nodes=N --ntasks-per-node=M [--time=T ...] slurm/run.sbatch CASE [options]
#
# No task count stands below, since it would win over --nodes and --ntasks-per-node.
#
# ---- site settings (add --partition and --account if the site needs them) ----
#SBATCH --job-name=parfrac
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
# Load the MPI and HDF5 modules that parfrac was installed with here, if the site has modules.
venv=${PARFRAC_VENV:-} # the environment with parfrac in it; empty for the one that is active
mpi=${PARFRAC_MPI:-}   # for srun --mpi; empty for the one that suits the MPI library
max_restarts=${PARFRAC_MAX_RESTARTS:-20}
export PARFRAC_STALL_SECONDS=${PARFRAC_STALL_SECONDS:-300} # how long all ranks may wait at once
# ------------------------------------------------------------------------------
# Under sbatch --export=NONE, srun would otherwise drop what this script sets.
export SLURM_EXPORT_ENV=ALL
set -u
fail() { echo "run.sbatch: $*" >&2; exit 2; }
[ $# -ge 1 ] || fail "no case file; use sbatch run.sbatch CASE"
[ -z "$venv" ] || PATH=$venv/bin:$PATH
command -v parfrac >/dev/null || fail "parfrac is not on the PATH; activate its environment, or set venv"
if [ -z "$mpi" ]; then
    read -r mpi pmi < <(python -m parfrac.parallel.library) || fail "cannot tell which MPI this is; set mpi"
    [ -z "$pmi" ] || export I_MPI_PMI_LIBRARY=$pmi
fi

# A deadline of parfrac's own, in case SLURM's warning signal never arrives.
deadline=()
left=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format='%A %L' | awk -v id="$SLURM_JOB_ID" '$1 == id {print $2}')
case $left in [0-9]*) deadline=(--wall-time "$left") ;; esac

# The ranks touch this file while any of them gets anywhere, and give up when none does.
restarts=${SLURM_RESTART_COUNT:-0}
export PARFRAC_PULSE=$PWD/.parfrac-pulse-$SLURM_JOB_ID-$restarts
rm -f ".parfrac-pulse-$SLURM_JOB_ID-"*
trap 'rm -f "$PARFRAC_PULSE" "$PARFRAC_PULSE.stalled"' EXIT
if ! touch "$PARFRAC_PULSE"; then
    echo "run.sbatch: warning: a failed link would go unnoticed; submit from a directory that you may write to" >&2
    PARFRAC_PULSE=''
fi

step='' cancelled=''
trap '[ -z "$step" ] || kill -USR1 "$step"' USR1 # srun passes it on to every rank
trap 'cancelled=yes' TERM
# Ranks that stop with a checkpoint exit with 75, which must not get the slower ones killed.
srun --mpi="$mpi" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=30 \
    parfrac run --resume ${deadline[@]+"${deadline[@]}"} "$@" &
step=$!
while kill -0 "$step" 2>/dev/null; do wait "$step"; done # a trapped signal cuts a wait short
wait "$step"
status=$?

if [ "$status" -eq 142 ] || [ -e "$PARFRAC_PULSE.stalled" ]; then # 142 stands for SIGALRM
    echo "run.sbatch: the ranks hung; if they were only slow, raise PARFRAC_STALL_SECONDS" >&2
    status=75
fi
if [ "$status" -ne 75 ] || [ -n "$cancelled" ]; then
    exit "$status"
elif [ "$restarts" -ge "$max_restarts" ]; then
    echo "run.sbatch: unfinished after $max_restarts restarts; submit it again to go on" >&2
    exit 75
fi
job=$SLURM_JOB_ID
[ -z "${SLURM_ARRAY_JOB_ID:-}" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
echo "run.sbatch: requeueing job $job to go on from the checkpoint"
scontrol requeue "$job" || [ -n "$cancelled" ] ||
    echo "run.sbatch: SLURM refused to requeue; submit it again to go on" >&2
exit 75
