"""Running the kernels: which ones, on which threads, and with which checkpoints."""
