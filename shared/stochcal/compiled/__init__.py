"""Compiling and caching numba kernels, and the vector types they compute with."""
