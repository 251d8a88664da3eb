"""Products of 2 × 2 matrices that keep to the fewest elements that hold them.

Matrices end in the axes (element, station). They have one element if they are a multiple of the
identity, two if they are diagonal, and otherwise four, by rows. The zeros of a diagonal are never
multiplied, so a NaN spoils only what depends on it. A gradient G with respect to a complex M means
that the cost changes by Re Σ conj(G) dM.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrices: TypeAlias = NDArray[Any]
"""(..., element, station), complex; or real, for squared moduli."""


def multiply(left: Matrices, right: Matrices) -> Matrices:
    """The matrix product. The other axes broadcast."""
    sizes = left.shape[-2], right.shape[-2]
    if max(sizes) < 4 or min(sizes) == 1:
        return np.asarray(left * right)
    if sizes == (2, 4):
        product = left[..., :, None, :] * _square(right)
    elif sizes == (4, 2):
        product = _square(left) * right[..., None, :, :]
    else:
        a, b = _square(left), _square(right)
        product = a[..., :, :1, :] * b[..., :1, :, :] + a[..., :, 1:, :] * b[..., 1:, :, :]
    return np.asarray(product.reshape(*product.shape[:-3], 4, -1))


def adjoint(matrices: Matrices) -> Matrices:
    """The conjugate transpose."""
    turned = matrices[..., [0, 2, 1, 3], :] if matrices.shape[-2] == 4 else matrices
    return turned.conj() if np.iscomplexobj(turned) else turned


def widen(matrices: Matrices, elements: int) -> Matrices:
    """The same matrices with as many `elements` or more."""
    if matrices.shape[-2] >= elements:
        return matrices
    result = np.zeros((*matrices.shape[:-2], elements, matrices.shape[-1]), matrices.dtype)
    result[..., :: elements - 1, :] = matrices
    return result


def narrow(gradient: Matrices, elements: int) -> Matrices:
    """The adjoint of `widen`: a gradient with respect to matrices of fewer `elements`."""
    if gradient.shape[-2] == elements:
        return gradient
    diagonal = gradient[..., :: gradient.shape[-2] - 1, :]
    return diagonal if elements == 2 else diagonal[..., :1, :] + diagonal[..., 1:, :]


def product(factors: list[Matrices]) -> Matrices:
    """J₁ J₂ … Jₙ."""
    total = factors[0]
    for factor in factors[1:]:
        total = multiply(total, factor)
    return total


def pull_back(gradient: Matrices, factors: list[Matrices], index: int) -> Matrices:
    """Lᴴ G Rᴴ: the gradient with respect to one factor M of J = L M R, from that of J.

    Given squared moduli throughout, it carries the diagonal of the curvature back instead.
    """
    if index:
        gradient = multiply(adjoint(product(factors[:index])), gradient)
    if index + 1 < len(factors):
        gradient = multiply(gradient, adjoint(product(factors[index + 1 :])))
    own = factors[index]
    gradient = narrow(gradient, own.shape[-2])
    return gradient.sum(-3, keepdims=True) if own.shape[-3] < gradient.shape[-3] else gradient


def power(matrices: Matrices) -> Matrices:
    """The squared modulus of each element."""
    return np.asarray(matrices.real**2 + matrices.imag**2)


def _square(matrices: Matrices) -> Matrices:
    return matrices.reshape(*matrices.shape[:-2], 2, 2, -1)
