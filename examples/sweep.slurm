#!/bin/bash
# One task on each node uses all its cores, and all its GPUs if you ask for some. If the job runs
# out of time, submit it again.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --time=01:00:00

# In some versions of SLURM, srun does not inherit --cpus-per-task, and gives each task one core.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    zeusjax sweep problem.toml --samples 10000000 --out sweep.nc --distributed
