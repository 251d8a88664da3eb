"""Operations on real and complex vectors of `LANES` float32 values, for use inside kernels.

Kernels written with them are vector code by construction, on any processor LLVM knows. Both
types have `+`, `-` and `*`; a complex vector can be multiplied by a real one, and real vectors
divide. Each operation's code comes from its namesake in `emit`.

In memory a real vector is the last axis, `(..., LANES)`, of a C-contiguous float32 array, and a
complex vector the last two, `(..., 2, LANES)`: real parts, then imaginary parts. Loads and stores
take a tuple of indices for the other axes. Nothing here checks bounds.
"""

from typing import Any, TypeAlias

from stochcal.arrays import C64, F32, F64, Bool, Int
from stochcal.compiled.jit import operation

Real: TypeAlias = Any
Complex: TypeAlias = Any
Wide: TypeAlias = Any
"""`LANES` float64 values. A phase can be millions of turns, and stays wide until they are gone."""

Index: TypeAlias = tuple[Any, ...]


@operation
def splat(value: Any) -> Real:
    """A real vector with one number in every lane."""


@operation
def join(re: Real, im: Real) -> Complex:
    """A complex vector from its parts."""


@operation
def real(z: Complex) -> Real:
    """The real parts."""


@operation
def imag(z: Complex) -> Real:
    """The imaginary parts."""


@operation
def conj(z: Complex) -> Complex:
    """The complex conjugate."""


@operation
def norm(z: Complex) -> Real:
    """The squared modulus."""


@operation
def fma(x: Any, y: Any, total: Any) -> Any:
    """x * y + total, fused. If x and total are complex, y may be real."""


@operation
def minimum(x: Real, y: Real) -> Real:
    """The lesser of x and y; y if x is NaN."""


@operation
def maximum(x: Real, y: Real) -> Real:
    """The larger of x and y; y if x is NaN."""


@operation
def less(x: Real, y: Real) -> Real:
    """1 where x < y, else 0, as for NaN."""


@operation
def keep(x: Real, y: Real) -> Real:
    """y where x is not 0, else 0, whatever y is."""


@operation
def mantissa(x: Real) -> Real:
    """m in [1, 2) of a positive m 2^e."""


@operation
def exponent(x: Real) -> Real:
    """e of a positive m 2^e."""


@operation
def to_halves(z: Complex) -> Real:
    """Both parts rounded to bfloat16, which keeps 8 bits, in one word; the real part on top."""


@operation
def from_halves(x: Real) -> Complex:
    """The inverse of `to_halves`."""


@operation
def total(x: Real) -> Any:
    """The sum of the lanes, in float64."""


@operation
def load(array: F32, index: Index) -> Any:
    """`array[index]` as a real vector if one axis is left, or a complex one if two are."""


@operation
def store(array: F32, index: Index, value: Any) -> None:
    """`array[index] = value`."""


@operation
def load_from(array: F32, index: Index) -> Real:
    """The `LANES` floats that start at a full index."""


@operation
def store_from(array: F32, index: Index, value: Real) -> None:
    """Write to the `LANES` floats that start at a full index."""


@operation
def flat(array: Any) -> Any:
    """A view of a C-contiguous array with one axis."""


@operation
def borrowed(arguments: Any) -> Any:
    """The same arrays, or tuples of them, without numba's count of their references.

    numba otherwise counts, atomically, at each use within a loop that has branches. Use it only on
    a function's own arguments, which its caller keeps alive, and do not return the result.
    """


@operation
def take(queue: Int) -> Any:
    """The next number of a `Pool.share` queue, which no other thread gets; −1 when none is left."""


@operation
def prefetch(array: F32, index: Index) -> None:
    """Ask for the cache line where `load(array, index)` starts. The index may be out of range."""


@operation
def gather(array: C64 | F32 | Bool, offsets: Int, start: int) -> Any:
    """`array.flat[offsets + start]`, for `LANES` offsets."""


@operation
def scatter(array: C64, offsets: Int, start: int, value: Complex) -> None:
    """`array.flat[offsets + start] = value`. Of equal offsets, the last one wins."""


@operation
def project(uvw: F64, vector: int, axes: F64, row: int, column: int) -> Wide:
    """`axes[row, column : column + 3] @ uvw[vector]`, with `uvw` (vector, 3, LANES)."""


@operation
def widen(x: Real) -> Wide:
    """x in float64."""


@operation
def narrow(wide: Wide, factor: float) -> Real:
    """wide · factor in float32."""


@operation
def phasor(wide: Wide, factor: float) -> Complex:
    """exp(2πi · wide · factor)."""


@operation
def sinc(x: Real) -> Real:
    """sin(πx) / (πx)."""


@operation
def exp2(x: Real) -> Real:
    """2^x, for |x| ≤ 126."""


@operation
def exp2m1(x: Real) -> Real:
    """2^x − 1, for |x| ≤ 126, keeping its precision near 0."""


@operation
def sqrt(x: Real) -> Real:
    """The square roots."""


@operation
def j0(x: Real) -> Real:
    """The C library's Bessel function J₀."""


@operation
def j1(x: Real) -> Real:
    """The C library's Bessel function J₁."""
