"""The numba kernels behind some responses."""
