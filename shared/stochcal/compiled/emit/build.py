"""Compiling a kernel, with all that it calls, into object code that needs only the C library."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import count
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import codegen, compiler, types
from numba.core.compiler_lock import global_compiler_lock

from stochcal.compiled.emit import access, phase, vectors
from stochcal.compiled.emit.runtime import RUNTIME, foreign_symbols
from stochcal.compiled.native import Result, Signature

_MATH = {"contract", "reassoc", "nsz", "arcp"}  # NaN and infinity keep their meaning.
_WORD, _STATUS = ir.IntType(64), ir.IntType(32)


class _Draft(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A function's code, left as numba lowered it.

    numba would optimise and assemble every helper, and again within each of its callers.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Left to `finish`."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def finish(self, symbol: str) -> bytes:
        """Object code that exports `symbol` alone."""
        self.finalize()
        module = self._final_module
        module.link_in(binding.parse_assembly(RUNTIME))
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name != symbol:
                value.linkage = binding.Linkage.internal
        passes, builder = self._codegen._module_pass_manager()
        passes.run(module, builder)
        module.verify()
        if foreign := foreign_symbols(module):
            raise TypeError(f"{symbol} needs {', '.join(foreign)}, which kernels cannot call")
        return bytes(self._codegen._tm.emit_object(module))


class _Drafter(codegen.JITCPUCodegen):  # type: ignore[misc]
    _library_class = _Draft

    def set_env(self, name: str, environment: Any) -> None:
        """Code without Python objects has no use for an environment."""


_DRAFTER = _Drafter("stochcal")


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        super().__init__(typing, target, _DRAFTER.create_library("draft"), *rest)


@cache
def _dispatcher(function: Callable[..., Any], forceinline: bool) -> Any:
    dispatcher = numba.njit(
        fastmath=_MATH,
        error_model="numpy",
        forceinline=forceinline,
        pipeline_class=_Compiler,
        _nrt=not forceinline,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )(function)
    # Or it is compiled again for each constant that it is called with.
    specialise = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: specialise(
        tuple(map(types.unliteral, kinds)), named
    )
    return dispatcher


def type_of(function: Callable[..., Any], role: str) -> Any:
    """The numba type of a marked function."""
    if role != "operation":
        return numba.typeof(_dispatcher(function, role == "inline"))
    name = function.__name__
    home = next(module for module in (vectors, access, phase) if hasattr(module, name))
    context = numba.core.registry.cpu_target.typing_context
    context.refresh()
    return context.resolve_value_type(getattr(home, name))


def build(function: Callable[..., Any], signature: Signature, symbol: str) -> bytes:
    """Object code for one signature, with the entry point that `native` describes."""
    with global_compiler_lock:
        dispatcher, kinds = _dispatcher(function, False), tuple(map(_numba_type, signature))
        dispatcher.compile(kinds)
        compiled = dispatcher.overloads[kinds]
        whole = _DRAFTER.create_library(symbol)
        whole.add_ir_module(_entry_point(compiled.target_context, compiled.fndesc, symbol))
        whole.add_linking_library(compiled.library)
        code: bytes = whole.finish(symbol)
        return code


def _numba_type(kind: Any) -> Any:
    if not isinstance(kind, tuple):
        return {None: types.none, int: types.int64, float: types.float64}[kind]
    if len(kind) == 2:
        return types.BaseTuple.from_types([_numba_type(item) for item in kind[1]], kind[0])
    dtype, axes, contiguous, writable = kind
    return types.Array(numba.from_dtype(dtype), axes, "C" if contiguous else "A", not writable)


def _entry_point(context: Any, description: Any, symbol: str) -> Any:
    module, convention = context.create_module(symbol), context.call_conv
    returned, kinds = description.restype, description.argtypes
    callee = ir.Function(
        module, convention.get_function_type(returned, kinds), description.llvm_func_name
    )
    entry = ir.Function(module, ir.FunctionType(_STATUS, [_WORD.as_pointer()]), symbol)
    b, (block,) = ir.IRBuilder(entry.append_basic_block()), entry.args
    words = (b.load(b.gep(block, [_WORD(index)]), align=1) for index in count())
    arguments = [_unflatten(context, b, kind, words) for kind in kinds]
    status, value = convention.call_function(b, callee, returned, kinds, arguments)
    result = Result.NONE
    if returned != types.none:
        result = Result.FLOAT if isinstance(returned, types.Float) else Result.INT
        wide = types.float64 if result == Result.FLOAT else types.int64
        b.store(b.bitcast(context.cast(b, value, returned, wide), _WORD), block, align=1)
    b.ret(b.select(status.is_error, _STATUS(Result.FAILED.value), _STATUS(result.value)))
    return module


def _unflatten(context: Any, b: Any, kind: Any, words: Iterator[Any]) -> Any:
    """One argument, from the words that `native.flatten` made of it."""
    if kind == types.none:
        return context.get_dummy_value()
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(b, kind, [_unflatten(context, b, item, words) for item in kind])
    if not isinstance(kind, types.Array):
        return b.bitcast(next(words), context.get_value_type(kind))
    array = context.make_array(kind)(context, b)
    data = b.inttoptr(next(words), array.data.type)
    shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
    size = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()
