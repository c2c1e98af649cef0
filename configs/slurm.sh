#!/bin/bash
# Trains on two nodes of four GPUs each, over as many time limits and pre-emptions as it takes:
#   sbatch slurm.sh --config heat_radau.yaml --config multi_gpu.yaml
# Activate the Python environment first. For the direct solve, ask for one node, one task and no GPU.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=04:00:00
# Two minutes before the limit, the run saves itself and asks to be requeued.
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# A requeued job keeps its number, and so finds its own run. To go on from another job, add --ckpt_path CHECKPOINT.
srun python -m rkpinn_lightning fit \
    --ckpt_path auto \
    --trainer.default_root_dir "runs/$SLURM_JOB_ID" \
    --trainer.num_nodes "$SLURM_NNODES" \
    --trainer.devices "$SLURM_NTASKS_PER_NODE" \
    "$@"
