"""The cost and gradient kernels, gain types and gauge alignment."""
