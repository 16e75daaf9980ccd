"""Ways into the kernels from Python, from Numba and from XLA."""
