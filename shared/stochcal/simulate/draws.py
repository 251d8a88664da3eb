"""Independent random streams, so that changing one option leaves the other draws alone."""

import zlib

import numpy as np

from stochcal.arrays import C64


def stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """The generator for one purpose, and for one subband, slot or interval of it."""
    key = (zlib.crc32(purpose.encode()), *indices)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def circular(random: np.random.Generator, *shape: int) -> C64:
    """Complex circular Gaussian values of zero mean and unit variance."""
    parts = random.standard_normal((*shape, 2), dtype=np.float32)
    parts *= np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]
