"""What long computations need: compiled kernels, threads and progress bars."""
