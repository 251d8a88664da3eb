"""Kernels: how they are written, compiled with numba, kept on disk, and called without numba."""
