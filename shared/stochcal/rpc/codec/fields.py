"""Flat dataclasses as the messages that have fields of the same names, and back."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from stochcal.rpc.codec.arrays import encode

Value = TypeVar("Value")


def fields_of(value: object) -> dict[str, Any]:
    """The arguments of the message. An array goes in double precision, unless it is boolean."""
    fields = dict(vars(value))
    for name, item in fields.items():
        if isinstance(item, np.ndarray):
            widest = {"b": np.bool_, "c": np.complex128}.get(item.dtype.kind, np.float64)
            fields[name] = encode(item, widest)
    return fields


def from_fields(kind: type[Value], message: Any, **decoded: Any) -> Value:
    """The dataclass. A field that is not `decoded` is copied, and a repeated one as a tuple."""
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if field.name not in decoded:
            item = getattr(message, field.name)
            decoded[field.name] = item if isinstance(item, str | int | float) else tuple(item)
    return kind(**decoded)
