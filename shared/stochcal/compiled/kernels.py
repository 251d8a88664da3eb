"""Compiled code that Python calls. numba is imported when a kernel is first called."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from stochcal.compiled.jit import Compiled, Function


class Kernel(Compiled):
    """Has machine code for each set of types that it has been called with."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, "kernel")
        self._variants: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds = _kinds(arguments)
        if (variant := self._variants.get(kinds)) is None:
            from stochcal.compiled.loader import load

            variant = self._variants[kinds] = load(self.function, arguments)
        return variant(*arguments)


def kernel(function: Function) -> Function:
    """A function that Python calls, by position: cached on disk, and run without the GIL.

    It takes arrays, numbers, None and tuples of these. Other kernels may call it too.
    """
    return cast(Function, Kernel(function))


def _kinds(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """What decides the values' numba types, found many times faster than by `numba.typeof`."""
    kinds: list[Any] = []
    for value in values:
        if isinstance(value, np.ndarray):
            kinds.append((value.dtype, value.ndim, value.flags.num))
        elif isinstance(value, tuple):
            kinds.append((type(value), _kinds(value)))
        elif value is None or isinstance(value, int | float | complex | np.number | np.bool_):
            kinds.append(type(value))
        else:
            raise TypeError(f"A kernel cannot take {type(value).__name__}")
    return tuple(kinds)
