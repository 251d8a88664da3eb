"""The decorators that mark the code which kernels call."""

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
        if role != "operation":
            unregistered.append(self)

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self.function.__name__} exists only inside kernels")


def as_argument(values: NDArray[Any], dtype: type) -> NDArray[Any]:
    """`values` as a contiguous, writable array, so that a kernel is compiled for no other type."""
    return np.require(values, dtype, ["C", "W"])


def device_function(function: Function) -> Function:
    """A function that only compiled code calls."""
    return cast(Function, Compiled(function, "device_function"))


def inline(function: Function) -> Function:
    """A function that LLVM copies into each caller, where constant arguments specialise it."""
    return cast(Function, Compiled(function, "inline"))


def operation(function: Function) -> Function:
    """The declaration of a vector operation, whose code is in `emit`."""
    return cast(Function, Compiled(function, "operation"))
