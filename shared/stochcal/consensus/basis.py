"""Polynomial bases in frequency."""

from dataclasses import dataclass
from math import comb

import numpy as np

from stochcal.arrays import C128, F64
from stochcal.util.complex_arrays import reals


@dataclass(frozen=True)
class Basis:
    """`terms` polynomials over a range of frequencies. Every kind spans the same functions."""

    kind: str  # bernstein, polynomial (powers of x in [−1, 1]) or legendre
    terms: int
    range_hz: tuple[float, float]

    def matrix(self, freq_hz: F64) -> F64:
        """B: the basis at `freq_hz`, (frequency, term)."""
        low, high = self._span()
        t = (np.asarray(freq_hz, float)[:, None] - low) / (high - low)
        degree, power = self.terms - 1, np.arange(self.terms)
        if self.kind == "bernstein":
            binomials = np.array([comb(degree, index) for index in range(self.terms)])
            return np.asarray(binomials * t**power * (1 - t) ** (degree - power))
        if self.kind == "polynomial":
            return np.asarray((2 * t - 1) ** power)
        return np.asarray(np.polynomial.legendre.legvander(2 * t[:, 0] - 1, degree), float)

    def converter(self, other: "Basis") -> F64:
        """S (term, term) such that S z in this basis is the function that z is in `other`."""
        low, high = self._span()
        nodes = np.cos(np.pi * (np.arange(self.terms) + 0.5) / self.terms)
        freq_hz = (low + high) / 2 + nodes * (high - low) / 2
        return np.asarray(np.linalg.solve(self.matrix(freq_hz), other.matrix(freq_hz)), float)

    def _span(self) -> tuple[float, float]:
        low, high = self.range_hz
        return (low, high) if high > low else (low - 1.0, low + 1.0)


def combine(matrix: F64, z: C128) -> C128:
    """Apply `matrix`, (row, term) or (direction, row, term), to the term axis of `z`.

    `z` is (direction, term, station, 2, 2) and the result (direction, row, station, 2, 2). The
    Kronecker product with the identity that this stands for is never formed.
    """
    return np.asarray(matrix @ _rows(z)).view(complex).reshape(len(z), -1, *z.shape[2:])


def _rows(z: C128) -> F64:
    """(direction, term, real number), with no copy if only the first two axes are exchanged."""
    flat = np.asarray(z, complex).reshape(*z.shape[:2], -1)
    return (flat if flat.strides[2] == flat.itemsize else flat.copy()).view(float)


def evaluate(matrix: F64, z: C128) -> C128:
    """B Z, as (band, direction, station, 2, 2), for B (band, term)."""
    by_term = matrix @ reals(z.swapaxes(0, 1), 1)
    return np.asarray(by_term.view(complex).reshape(len(matrix), len(z), *z.shape[2:]))


def project(matrix: F64, jones: C128) -> C128:
    """Σ Bᵀ J over bands, as (direction, term, station, 2, 2)."""
    return combine(matrix.T, jones.swapaxes(0, 1))


def normal_matrix(matrix: F64, rho: F64) -> F64:
    """Σ ρ BᵀB over bands, (direction, term, term), for ρ (band, direction)."""
    return np.asarray(np.einsum("bk,bf,bg->kfg", rho, matrix, matrix))


def invert(normal: F64) -> F64:
    """The pseudo-inverse of symmetric matrices (..., term, term)."""
    values, vectors = np.linalg.eigh(normal)
    kept = values > 1e-13 * values[..., -1:]
    inverse = np.where(kept, 1 / np.where(kept, values, 1), 0)
    return np.asarray((vectors * inverse[..., None, :]) @ vectors.swapaxes(-1, -2))
