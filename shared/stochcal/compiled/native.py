"""Loading a kernel's machine code and calling it.

This takes LLVM's loader but not numba, whose import would be much of a short run. A kernel's entry
point is `int32 entry(int64 *words)`. The words are its arguments as `flatten` lists them. It
returns a `Result`, which says what it has left in the first word.
"""

import ctypes
import os
import struct
from enum import IntEnum
from functools import cache
from typing import Any, TypeAlias

import numpy as np

Signature: TypeAlias = tuple[Any, ...]
"""For each argument: None, int, float, (dtype, axes, C-contiguous, writable) for an array, or
(class, signature) for a named tuple."""

_DOUBLE, _WORD = struct.Struct("d"), struct.Struct("q")
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p)  # A call releases the GIL.
_NUMBA_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT", "BOUNDSCHECK")


class Result(IntEnum):
    """How a kernel ended."""

    NONE = 0
    INT = 1
    FLOAT = 2
    FAILED = 3


def flatten(values: tuple[Any, ...], words: list[int]) -> Signature:
    """Append arguments to `words`, and return their signature.

    An array is its address, shape and strides, a float its bits, and None nothing.
    """
    kinds: list[Any] = []
    for value in values:
        if isinstance(value, np.ndarray):
            flags = value.flags
            kinds.append((value.dtype, value.ndim, flags.c_contiguous, flags.writeable))
            words += (value.ctypes.data, *value.shape, *value.strides)
        elif isinstance(value, int | np.integer):
            kinds.append(int)
            words.append(int(value))
        elif isinstance(value, float | np.floating):
            kinds.append(float)
            words += _WORD.unpack(_DOUBLE.pack(value))
        elif isinstance(value, tuple) and hasattr(value, "_fields"):
            kinds.append((type(value), flatten(value, words)))
        elif value is None:
            kinds.append(None)
        else:
            raise TypeError(f"A kernel cannot take {type(value).__name__}")
    return tuple(kinds)


@cache
def target() -> str:
    """All that decides whether machine code compiled elsewhere is right for this process."""
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell them on every system.
        features = ""
    settings = [os.environ.get(f"NUMBA_{name}") for name in _NUMBA_SETTINGS]
    return f"{binding.get_process_triple()} {binding.get_host_cpu_name()} {features} {settings}"


@cache
def _loader() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    # Threads may still be running its code when the interpreter clears this module.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))
    return engine


class Entry:
    """A loaded kernel. Only one may be made at a time, but any number of threads may call it."""

    def __init__(self, code: bytes, symbol: str) -> None:
        from llvmlite import binding

        loader, self._symbol = _loader(), symbol
        loader.add_object_file(binding.ObjectFileRef.from_data(code))
        loader.finalize_object()
        self._function = _PROTOTYPE(loader.get_function_address(symbol))

    def __call__(self, words: list[int]) -> int | float | None:
        block = ctypes.create_string_buffer(struct.pack(f"{len(words)}q", *words))
        result = self._function(block)
        if result == Result.NONE:
            return None
        if result == Result.FAILED:
            raise MemoryError(f"Kernel {self._symbol} could not get its working space.")
        number: int | float = (_WORD if result == Result.INT else _DOUBLE).unpack_from(block)[0]
        return number
