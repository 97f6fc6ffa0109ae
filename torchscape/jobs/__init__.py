"""Long work in pieces, on local workers or on Slurm."""
