"""Names for the array types in signatures. Docstrings give shapes and units."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bool: TypeAlias = NDArray[np.bool_]
Int: TypeAlias = NDArray[np.integer[Any]]
F32: TypeAlias = NDArray[np.float32]
F64: TypeAlias = NDArray[np.float64]
C64: TypeAlias = NDArray[np.complex64]
C128: TypeAlias = NDArray[np.complex128]

LANES = 8
"""Baselines in one vector: the length of the last axis of every packed array."""
