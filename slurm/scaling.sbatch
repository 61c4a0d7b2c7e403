#!/bin/bash
# A strong and weak scaling study on 1, 2, 4, ... ranks, up to all of the job's tasks.
# The table goes to the job's log, and the figures to scaling-<job>.json.
#
#   sbatch --ntasks=64 --exclusive slurm/scaling.sbatch [CELLS [options of scripts/bench]]
#
# CELLS is the count on each axis on one rank; the default is 256.
#
# ---- site settings (add --partition and --account if the site needs them) ----
#SBATCH --job-name=parfrac-scaling
#SBATCH --time=01:00:00
# Load the MPI and HDF5 modules that parfrac was installed with here, if the site has modules.
venv=${PARFRAC_VENV:-} # the environment with parfrac in it; empty for the one that is active
mpi=${PARFRAC_MPI:-}   # for srun --mpi; empty for the one that suits the MPI library
checkout=${PARFRAC_CHECKOUT:-} # the directory with scripts/bench; empty for the one above this file
# ------------------------------------------------------------------------------
# Under sbatch --export=NONE, srun would otherwise drop what this script sets.
export SLURM_EXPORT_ENV=ALL
set -u
fail() { echo "scaling.sbatch: $*" >&2; exit 2; }
[ -z "$venv" ] || PATH=$venv/bin:$PATH
command -v parfrac >/dev/null || fail "parfrac is not on the PATH; activate its environment, or set venv"
if [ -z "$mpi" ]; then
    read -r mpi pmi < <(python -m parfrac.parallel.library) || fail "cannot tell which MPI this is; set mpi"
    [ -z "$pmi" ] || export I_MPI_PMI_LIBRARY=$pmi
fi
[ -n "$checkout" ] || checkout=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/[^/]*\.sbatch.*|\1/..|p')
[ -f "$checkout/scripts/bench" ] || fail "scripts/bench is not in '$checkout'; set checkout at the top of this file"

ranks=${SLURM_NTASKS:-$(srun --mpi=none echo | wc -l)}
exec python "$checkout/scripts/bench" scaling --ranks "$ranks" --cells "${1:-256}" \
    --launcher "srun --mpi=$mpi --distribution=block,Pack" --json "scaling-$SLURM_JOB_ID.json" "${@:2}"
