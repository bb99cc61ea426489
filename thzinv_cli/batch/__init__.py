"""Workers, blocks, shards and SLURM."""
