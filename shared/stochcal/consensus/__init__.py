"""Frequency bases, the Z step and the federated average: arrays in, arrays out."""
