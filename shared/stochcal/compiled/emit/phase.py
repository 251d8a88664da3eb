"""The code for `simd`'s phases and tapers: float64 path lengths, sines and exponentials."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from stochcal.arrays import LANES
from stochcal.compiled.emit.vectors import (
    _BITS,
    _INT32,
    _VECTOR,
    COMPLEX,
    REAL,
    _fields,
    _fma,
    _join,
    _llvm,
    intrinsic,
)

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)

# Least-squares fits on |x| ≤ 1/2, lowest power first, each good to 1e-8.
_SINE = (3.14159258, -5.16770687, 2.55003119, -0.598044194, 0.0772183862)  # sin(πx)/x in x²
_COSINE = (1.0, -4.93480215, 4.05870955, -1.33521561, 0.234951738, -0.024417305)  # cos(πx) in x²
_POWER = (0.693147188, 0.240226509, 0.055503571, 0.00961805667, 0.00133908674, 0.000154614475)


class WideType(types.Type):  # type: ignore[misc]
    """The numba type of `LANES` float64 values."""


WIDE = WideType(f"float64x{LANES}")


@register_model(WideType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _all(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * LANES)


def _spread(b: Any, value: Any) -> Any:
    first = b.insert_element(ir.Constant(_DOUBLES, ir.Undefined), value, _INT32(0))
    return b.shuffle_vector(first, first, ir.Constant(_BITS, [0] * LANES))


def _polynomial(b: Any, x: Any, coefficients: tuple[float, ...]) -> Any:
    result = _all(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = _fma(b, result, x, _all(coefficient))
    return result


def _fraction(b: Any, wide: Any, factor: Any) -> Any:
    """wide · factor, less the nearest whole number, in float32."""
    turns = b.fmul(wide, _spread(b, factor))
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    rint = cgutils.get_or_insert_function(b.module, kind, f"llvm.rint.v{LANES}f64")
    return b.fptrunc(b.fsub(turns, b.call(rint, [turns])), _VECTOR)


def _power_parts(b: Any, x: Any) -> tuple[Any, Any]:
    """2^n and 2^(x − n) − 1, where n is the whole number nearest x."""
    whole = _llvm(b, "rint", x)
    rest = b.fsub(x, whole)
    biased = b.add(b.fptosi(whole, _BITS), ir.Constant(_BITS, [127] * LANES))
    scale = b.bitcast(b.shl(biased, ir.Constant(_BITS, [23] * LANES)), _VECTOR)
    return scale, b.fmul(rest, _polynomial(b, rest, _POWER))


@intrinsic
def project(_: Any, uvw: Any, vector: Any, axes: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, b: Any, _: Any, args: Any) -> Any:
        baselines = _fields(context, b, uvw, args[0])
        table = _fields(context, b, axes, args[2])
        start = b.add(b.mul(args[3], b.extract_value(table.shape, 1)), args[4])
        lanes = b.bitcast(baselines.data, _DOUBLES.as_pointer())
        first = b.mul(args[1], args[1].type(3))
        result = None
        for axis in map(first.type, range(3)):
            weight = _spread(b, b.load(b.gep(table.data, [b.add(start, axis)])))
            term = b.fmul(weight, b.load(b.gep(lanes, [b.add(first, axis)]), align=8))
            result = term if result is None else b.fadd(result, term)
        return result

    return WIDE(uvw, types.intp, axes, types.intp, types.intp), emit


@intrinsic
def widen(_: Any, value: Any) -> Any:
    return WIDE(REAL), lambda _c, b, _s, args: b.fpext(args[0], _DOUBLES)


@intrinsic
def narrow(_: Any, wide: Any, factor: Any) -> Any:
    def emit(_c: Any, b: Any, _s: Any, args: Any) -> Any:
        return b.fptrunc(b.fmul(args[0], _spread(b, args[1])), _VECTOR)

    return REAL(WIDE, types.float64), emit


@intrinsic
def phasor(_: Any, wide: Any, factor: Any) -> Any:
    def emit(_c: Any, b: Any, _s: Any, args: Any) -> Any:
        x = _fraction(b, *args)
        square = b.fmul(x, x)
        sine = b.fmul(x, _polynomial(b, square, _SINE))
        twice = b.fadd(sine, sine)
        cosine = _polynomial(b, square, _COSINE)
        return _join(b, _fma(b, b.fneg(twice), sine, _all(1.0)), b.fmul(twice, cosine))

    return COMPLEX(WIDE, types.float64), emit


@intrinsic
def sinc(_: Any, value: Any) -> Any:
    def emit(_c: Any, b: Any, _s: Any, args: Any) -> Any:
        (x,) = args
        whole = _llvm(b, "rint", x)
        rest = b.fsub(x, whole)
        value = _polynomial(b, b.fmul(rest, rest), tuple(c / _SINE[0] for c in _SINE))
        half = b.fmul(whole, _all(0.5))
        ratio = b.fdiv(rest, x)
        ratio = b.select(b.fcmp_ordered("==", half, _llvm(b, "rint", half)), ratio, b.fneg(ratio))
        return b.select(b.fcmp_ordered("==", whole, _all(0.0)), value, b.fmul(value, ratio))

    return REAL(REAL), emit


@intrinsic
def exp2(_: Any, value: Any) -> Any:
    def emit(_c: Any, b: Any, _s: Any, args: Any) -> Any:
        scale, rest = _power_parts(b, args[0])
        return _fma(b, scale, rest, scale)

    return REAL(REAL), emit


@intrinsic
def exp2m1(_: Any, value: Any) -> Any:
    def emit(_c: Any, b: Any, _s: Any, args: Any) -> Any:
        scale, rest = _power_parts(b, args[0])
        return _fma(b, scale, rest, b.fsub(scale, _all(1.0), flags=("contract",)))

    return REAL(REAL), emit


def _bessel(name: str) -> Any:
    def typed(_: Any, value: Any) -> Any:
        def emit(_c: Any, b: Any, _s: Any, args: Any) -> Any:
            kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()])
            function = cgutils.get_or_insert_function(b.module, kind, name)
            wide = b.fpext(args[0], _DOUBLES)
            for lane in map(_INT32, range(LANES)):
                wide = b.insert_element(
                    wide, b.call(function, [b.extract_element(wide, lane)]), lane
                )
            return b.fptrunc(wide, _VECTOR)

        return REAL(REAL), emit

    typed.__name__ = typed.__qualname__ = name
    return intrinsic(typed)


j0, j1 = _bessel("j0"), _bessel("j1")


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return REAL(REAL), lambda _c, b, _s, args: _llvm(b, "sqrt", args[0])
