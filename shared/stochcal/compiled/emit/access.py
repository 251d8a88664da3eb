"""The code for `simd`'s access to memory that is not in vectors, or not yet in the cache."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from stochcal.arrays import LANES
from stochcal.compiled.emit.vectors import (
    _BITS,
    _INT32,
    _VECTOR,
    COMPLEX,
    REAL,
    _fields,
    _join,
    _kind,
    _pointer,
    _split,
    intrinsic,
)


@intrinsic
def flat(_: Any, array: Any) -> Any:
    kind = array.copy(ndim=1)

    def emit(context: Any, b: Any, _: Any, args: Any) -> Any:
        whole, view = _fields(context, b, array, args[0]), _fields(context, b, kind)
        view.meminfo, view.data = whole.meminfo, whole.data
        view.nitems, view.itemsize = whole.nitems, whole.itemsize
        view.shape = cgutils.pack_array(b, [whole.nitems])
        view.strides = cgutils.pack_array(b, [whole.itemsize])
        context.nrt.incref(b, array, args[0])  # The view keeps the array alive.
        return view._getvalue()

    return (kind(array), emit) if array.layout == "C" else None


def _unowned(context: Any, b: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(b, value), strict=True)
        return context.make_tuple(b, kind, [_unowned(context, b, *member) for member in members])
    if not isinstance(kind, types.Array):
        return value
    view = _fields(context, b, kind, value)
    view.meminfo = cgutils.get_null_value(view.meminfo.type)  # as `numba.carray` leaves it
    return view._getvalue()


@intrinsic
def borrowed(_: Any, arguments: Any) -> Any:
    return arguments(arguments), lambda context, b, _, args: _unowned(context, b, arguments, *args)


@intrinsic
def take(_: Any, queue: Any) -> Any:
    def emit(context: Any, b: Any, _: Any, args: Any) -> Any:
        words = _fields(context, b, queue, args[0]).data
        end = b.load(b.gep(words, [_INT32(1)]))
        number = b.atomic_rmw("add", words, end.type(1), "monotonic")
        return b.select(b.icmp_signed("<", number, end), number, end.type(-1))

    return (types.int64(queue), emit) if queue == types.int64[::1] else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        at = _pointer(
            context, b, signature, args, LANES if _kind(array, index) == REAL else 2 * LANES
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(b.module, kind, "llvm.prefetch.p0")
        b.call(hint, [b.bitcast(at, cgutils.voidptr_t), _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return types.none(array, index), emit


def _lane_pointers(context: Any, b: Any, signature: Any, args: Any) -> list[Any]:
    """The addresses of `array.flat[offsets[lane] + start]`."""
    array, offsets = (_fields(context, b, signature.args[i], args[i]) for i in (0, 1))
    first = b.gep(array.data, [context.cast(b, args[2], signature.args[2], types.intp)])
    return [b.gep(first, [b.load(b.gep(offsets.data, [_INT32(i)]))]) for i in range(LANES)]


@intrinsic
def gather(_: Any, array: Any, offsets: Any, start: Any) -> Any:
    kind = COMPLEX if array.dtype == types.complex64 else REAL

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(8 if array.dtype == types.boolean else array.dtype.bitwidth)
        words = ir.Constant(ir.VectorType(word, LANES), ir.Undefined)
        for lane, at in enumerate(_lane_pointers(context, b, signature, args)):
            words = b.insert_element(
                words, b.load(b.bitcast(at, word.as_pointer()), align=1), _INT32(lane)
            )
        if kind == REAL:
            return b.uitofp(words, _VECTOR) if word.width == 8 else b.bitcast(words, _VECTOR)
        floats = b.bitcast(words, ir.VectorType(ir.FloatType(), 2 * LANES))
        halves = (ir.Constant(_BITS, list(range(half, 2 * LANES, 2))) for half in (0, 1))
        return _join(b, *(b.shuffle_vector(floats, floats, half) for half in halves))

    return kind(array, offsets, start), emit


@intrinsic
def scatter(_: Any, array: Any, offsets: Any, start: Any, value: Any) -> Any:
    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        order = [lane + half * LANES for lane in range(LANES) for half in (0, 1)]
        floats = b.shuffle_vector(
            *_split(b, args[3]), ir.Constant(ir.VectorType(_INT32, 2 * LANES), order)
        )
        words = b.bitcast(floats, ir.VectorType(ir.IntType(64), LANES))
        for lane, at in enumerate(_lane_pointers(context, b, signature, args)):
            word = b.extract_element(words, _INT32(lane))
            b.store(word, b.bitcast(at, word.type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(array, offsets, start, value), emit
