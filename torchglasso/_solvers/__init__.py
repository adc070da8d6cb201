"""One algorithm a file: its state and its step. The driver does everything else."""
