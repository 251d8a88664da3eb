"""The side of the kernels that needs numba. It is imported only when one has to be compiled."""
