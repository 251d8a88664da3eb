"""What is known of a term before the data: that it is smooth, and that stations share values.

Arrays are (time, freq, direction, parameter, station). Smoothing is a penalty on the second
differences. In its eigenvectors, which are called modes here, it scales each coefficient by
1 / (1 + λ e), with e the eigenvalue. Each direction and station gets the λ that minimises Stein's
unbiased estimate of the risk.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import F64
from stochcal.config.chain_tuning import FIT

_MOST_DENSE = 512  # cells; beyond that the cosine transform, whose ends differ, is much cheaper
_STRENGTHS = 16  # that are tried; each is a few times the last, and the risk is flat on that scale
_REACH = 30.0  # λ e at which a mode is as good as gone; its inverse leaves a mode as it is


@lru_cache(16)
def _modes(cells: int) -> tuple[F64, F64 | None]:
    """The eigenvalues (mode,), ascending, and the eigenvectors (cell, mode) unless cosines."""
    if cells > _MOST_DENSE:
        return (2 - 2 * np.cos(np.pi * np.arange(cells) / cells)) ** 2, None
    differences = np.diff(np.eye(cells), 2, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    # A line costs nothing. Its slope is given a cost below all others, so that it can go too.
    vectors[:, :2] = np.linalg.qr(np.vander(np.arange(cells), 2, increasing=True))[0]
    values[:2] = 0, values[2] / _REACH if cells > 2 else 1
    return values, vectors


@dataclass(frozen=True, eq=False)
class Prior:
    """A quadratic penalty that is diagonal in some modes, and ties. By default it knows nothing.

    Fitting uses only the methods, so another prior is a subclass with other modes and penalties.
    """

    in_time: bool = False
    in_freq: bool = False
    ties: F64 | None = None  # (station, station) which takes the mean over tied stations

    def axes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The axes along which the penalty couples values of this shape."""
        smoothed = enumerate((self.in_time, self.in_freq))
        return tuple(axis for axis, on in smoothed if on and shape[axis] > 1)

    @property
    def members(self) -> F64:
        """How many stations share each one's values: (station,), or a 1 for all."""
        return np.ones(()) if self.ties is None else 1 / self.ties.diagonal()

    def tied(self, values: F64) -> F64:
        """Values (..., station) with each tied station's replaced by the mean of its group."""
        return values if self.ties is None else values @ self.ties

    def pooled(self, scores: NDArray[Any]) -> NDArray[Any]:
        """Scores (..., station, trial) summed over each group of tied stations."""
        return scores if self.ties is None else (self.ties > 0).astype(np.float32) @ scores

    def to_modes(self, values: F64) -> F64:
        """The coefficients of the modes. The transform is orthonormal."""
        for axis in self.axes(values.shape):
            values = _transform(values, axis, forward=True)
        return values

    def from_modes(self, coefficients: F64) -> F64:
        """The inverse of `to_modes`."""
        for axis in self.axes(coefficients.shape):
            coefficients = _transform(coefficients, axis, forward=False)
        return coefficients

    def penalty(self, significance: F64) -> F64:
        """λ e for each mode, given its squared coefficient over the variance of the noise in it."""
        axes = self.axes(significance.shape)
        if len(axes) > 1:
            significance = significance / FIT.smoothing_caution
        penalties = {axis: np.zeros(()) for axis in axes}
        for axis in axes * len(axes):  # Two strengths are chosen in turn, twice.
            others = sum(penalty for other, penalty in penalties.items() if other != axis)
            eigenvalues = _modes(significance.shape[axis])[0].reshape(-1, *[1] * (4 - axis))
            least, most = 1 / (_REACH * eigenvalues.max()), _REACH / eigenvalues.flat[1]
            strengths = np.append(0, np.geomspace(least, most, _STRENGTHS))
            # Axes along which the penalty does not vary are summed once, not for each strength.
            alike = (3, 1 - axis) if np.ndim(others) == 0 else (3,)
            power = significance.sum(alike, keepdims=True)
            count = significance.size / power.size
            kept = (1 / (1 + others + strength * eigenvalues) for strength in strengths)
            risks = [
                ((1 - s) ** 2 * power + 2 * s * count).sum((0, 1), keepdims=True) for s in kept
            ]
            penalties[axis] = strengths[np.argmin(risks, axis=0)] * eigenvalues
        return np.asarray(sum(penalties.values(), np.zeros((1,) * 5)))


def _transform(values: F64, axis: int, forward: bool) -> F64:
    vectors = _modes(values.shape[axis])[1]
    if vectors is None:
        from scipy.fft import dct, idct

        return np.asarray((dct if forward else idct)(values, axis=axis, norm="ortho"))
    stacked = values.reshape(*values.shape[: axis + 1], -1)
    return np.asarray((vectors.T if forward else vectors) @ stacked).reshape(values.shape)
