"""The types and constants that every layer uses. Docstrings give arrays' shapes and units."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bool: TypeAlias = NDArray[np.bool_]
Int: TypeAlias = NDArray[np.integer[Any]]
F32: TypeAlias = NDArray[np.float32]
F64: TypeAlias = NDArray[np.float64]
C64: TypeAlias = NDArray[np.complex64]
C128: TypeAlias = NDArray[np.complex128]

Feeds: TypeAlias = Literal["linear", "circular", "stokes"]
"""The kind of receptors. 'stokes' stands for data that hold Stokes I alone."""

LIGHT_SPEED = 299_792_458.0
"""In m/s."""

BAD = np.complex64(complex(np.nan, np.nan))
"""Each element of a Jones matrix that must not be used."""

LANES = 8
"""Baselines in one vector: the length of the last axis of every packed array."""
