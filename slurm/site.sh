# shellcheck shell=bash
# Your cluster's settings. Every job reads this file; so does `. slurm/site.sh` before sbatch.

# What sbatch needs here. These count only in the shell from which you submit.
# export SBATCH_ACCOUNT=myproject
# export SBATCH_PARTITION=compute

# What makes MPI, PETSc and the gofd command available.
# module load openmpi petsc fftw
# . "$HOME/gofd-mpi/.venv/bin/activate"

# A command that takes -n RANKS: mpirun, or srun with one of the interfaces in `srun --mpi=list`.
: "${GOFD_LAUNCHER:=srun --mpi=pmix}"
