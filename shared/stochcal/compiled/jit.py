"""The decorators that mark compiled code. numba is imported when a kernel is first called."""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any, Literal, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Role: TypeAlias = Literal["kernel", "device_function", "inline", "operation"]

unregistered: list["Compiled"] = []
"""The marked functions that numba has yet to be told of."""


class Compiled:
    """A function that stands for its machine code."""

    def __init__(self, function: Callable[..., Any], role: Role) -> None:
        if function.__closure__:
            # numba gives all closures of one function the same symbol, and may load the wrong one.
            raise TypeError(f"{function.__name__} is a closure; pass its variables as arguments")
        update_wrapper(self, function)
        self.function, self.role = function, role
        self._variants: dict[tuple[Any, ...], Callable[..., Any]] = {}
        if role != "operation":
            unregistered.append(self)

    def __call__(self, *arguments: Any) -> Any:
        kinds = _kinds(arguments)
        if (variant := self._variants.get(kinds)) is None:
            if self.role != "kernel":
                raise TypeError(f"{self.function.__name__} exists only inside kernels")
            from stochcal.compiled.loader import load

            variant = self._variants[kinds] = load(self.function, arguments)
        return variant(*arguments)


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


def as_argument(values: NDArray[Any], dtype: type) -> NDArray[Any]:
    """`values` as a contiguous, writable array, so that a kernel is compiled for no other type."""
    return np.require(values, dtype, ["C", "W"])


def kernel(function: Function) -> Function:
    """A function that Python calls, by position: cached on disk, and run without the GIL.

    It takes arrays, numbers, None and tuples of these. Other kernels may call it too.
    """
    return cast(Function, Compiled(function, "kernel"))


def device_function(function: Function) -> Function:
    """A function that only compiled code calls."""
    return cast(Function, Compiled(function, "device_function"))


def inline(function: Function) -> Function:
    """A function that LLVM copies into each caller, where constant arguments specialise it."""
    return cast(Function, Compiled(function, "inline"))


def operation(function: Function) -> Function:
    """The declaration of a vector operation, whose code is in `emit`."""
    return cast(Function, Compiled(function, "operation"))
