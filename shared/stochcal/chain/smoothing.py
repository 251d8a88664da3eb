"""Smoothing a term by a penalty on its second differences, at a strength that the data choose.

Arrays are (time, freq, direction, parameter, station). In the eigenvectors of the penalty, which
are called modes here, smoothing scales each coefficient by 1 / (1 + λ e), with e the eigenvalue.
Each direction and station gets the λ that minimises Stein's unbiased estimate of the risk.
"""

from functools import lru_cache

import numpy as np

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


class Smoother:
    """The modes of one term, along those of its first two axes that are smoothed."""

    def __init__(self, shape: tuple[int, ...], in_time: bool, in_freq: bool) -> None:
        self.axes = tuple(
            axis for axis, on in enumerate((in_time, in_freq)) if on and shape[axis] > 1
        )
        self._shape = shape

    def to_modes(self, values: F64) -> F64:
        """The coefficients of the modes. The transform is orthonormal."""
        for axis in self.axes:
            values = _transform(values, axis, forward=True)
        return values

    def from_modes(self, coefficients: F64) -> F64:
        """The inverse of `to_modes`."""
        for axis in self.axes:
            coefficients = _transform(coefficients, axis, forward=False)
        return coefficients

    def usual(self, curvature: F64) -> F64:
        """The mean curvature of the cells that have data, over the smoothed axes."""
        count = np.maximum((curvature > 0).sum(self.axes, keepdims=True), 1)
        return np.asarray(curvature.sum(self.axes, keepdims=True) / count)

    def penalty(self, significance: F64) -> F64:
        """λ e for each mode, given its squared coefficient over the variance of the noise in it."""
        if len(self.axes) > 1:
            significance = significance / FIT.smoothing_caution
        penalties = {axis: np.zeros(()) for axis in self.axes}
        for axis in self.axes * len(self.axes):  # Two strengths are chosen in turn, twice.
            others = sum(one for other, one in penalties.items() if other != axis)
            eigenvalues = _modes(self._shape[axis])[0].reshape(-1, *[1] * (4 - axis))
            least, most = 1 / (_REACH * eigenvalues.max()), _REACH / eigenvalues.flat[1]
            strengths = np.append(0, np.geomspace(least, most, _STRENGTHS))
            # Axes along which the penalty does not vary are summed once, not for each strength.
            alike = (3, 1 - axis) if np.ndim(others) == 0 else (3,)
            power = significance.sum(alike, keepdims=True)
            count = significance.size / power.size
            kept = (1 / (1 + others + one * eigenvalues) for one in strengths)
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
