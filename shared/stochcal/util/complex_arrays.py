"""Arithmetic on complex arrays as pairs of reals, which NumPy does several times faster."""

import numpy as np

from stochcal.arrays import C128, F64, Bool


def reals(values: C128, axes: int) -> F64:
    """A view, if it can be, with the first `axes` as they are and all the rest as one."""
    return np.ascontiguousarray(values, complex).reshape(*values.shape[:axes], -1).view(float)


def inner(left: C128, other: C128, axes: int) -> F64:
    """Re Σ conj(one) other, over all but the first `axes`."""
    return np.asarray(np.einsum("...i,...i", reals(left, axes), reals(other, axes)))


def power(values: C128, axes: int) -> F64:
    """Σ |values|², over all but the first `axes`."""
    return inner(values, values, axes)


def times_real(values: C128, factor: F64) -> C128:
    """`values` times a real `factor`, which has as many axes and broadcasts to them."""
    axes = factor.ndim
    while axes and factor.shape[axes - 1] == 1:  # Long rows make NumPy's inner loop long.
        axes -= 1
    scaled = reals(values, axes) * factor.reshape(*factor.shape[:axes], 1)
    return np.asarray(scaled.view(complex).reshape(values.shape))


def masked(values: C128, kept: Bool) -> C128:
    """`values`, and zeros where they are not `kept`. The same array if all are."""
    return values if kept.all() else np.where(kept, values, 0)


def unit(values: C128) -> C128:
    """exp(i angle) of each value, which for zero is 1."""
    size = np.abs(values)
    if size.min(initial=1) > 1e-300 and size.max(initial=1) < np.inf:
        return np.asarray(values * (1 / size))
    return np.asarray(np.exp(1j * np.angle(values)))
