"""The values of `protocol.runs` as messages, and back. Fields go by their names."""

import dataclasses
import functools
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from google.protobuf.message import Message

from stochcal.arrays import C128, F64, Bool, Int
from stochcal.protocol.aggregator import Contribution, Description, Sum
from stochcal.protocol.runs import Answer
from stochcal.rpc.codec import aggregator, arrays
from stochcal.rpc.status import MessageError
from stochcal.rpc.v1 import aggregator_pb2 as wire
from stochcal.rpc.v1 import types_pb2 as types

POLL_SECONDS = 2.0
"""The longest that the aggregator holds a call before it has the centre ask again."""

Wire = TypeVar("Wire", bound=Message)
Value = TypeVar("Value")

_ARRAYS: list[tuple[object, Any]] = [(F64, np.float64), (Bool, np.bool_), (Int, np.int64)]


def encode(value: Any, message: Wire) -> Wire:
    """Fill a message from the dataclass that has its fields."""
    message.SetInParent()
    if isinstance(value, np.ndarray):
        message.MergeFromString(arrays.encode(value).SerializeToString())
    elif isinstance(value, Description):
        message.MergeFromString(aggregator.encode_description(value).SerializeToString())
    else:
        for name, item in vars(value).items():
            target = getattr(message, name)
            if isinstance(item, Mapping):
                target.update(item)
            elif isinstance(item, tuple) and hasattr(target, "add"):
                for element in item:
                    encode(element, target.add())
            elif isinstance(item, tuple):
                target.extend(item)
            elif isinstance(target, Message) and item is not None:
                encode(item, target)
            elif item is not None:
                setattr(message, name, item)
    return message


def decode(message: Any, kind: type[Value]) -> Value:
    """The dataclass that has a message's fields, or `MessageError`."""
    values: dict[str, Any] = {}
    for name, hint in _hints(typing.cast(Any, kind)).items():
        optional = type(None) in typing.get_args(hint)
        if optional and not message.HasField(name):
            values[name] = None
        else:
            hint = typing.get_args(hint)[0] if optional else hint
            values[name] = _decode_field(getattr(message, name), hint, name)
    return kind(**values)


def encode_part(request: wire.MeetRequest, part: Contribution | F64) -> None:
    """Put an estimate or some values into a request."""
    if isinstance(part, Contribution):
        request.z.CopyFrom(arrays.encode(part.z, _precision_for(part.z)))
        request.weight.CopyFrom(arrays.encode(part.weight, np.float64))
    else:
        request.values.CopyFrom(arrays.encode(part, np.float64))


def decode_part(request: wire.MeetRequest) -> Contribution | F64 | None:
    if request.HasField("values"):
        return arrays.decode(request.values, np.float64, (None,), "values")
    if not request.HasField("z"):
        return None
    z = arrays.decode(request.z, _precision_in(request.z), (None, None, None, 2, 2), "Z")
    weight = arrays.decode(request.weight, np.float64, (None, None, None), "weight")
    return Contribution(0.0, request.call.index, z.astype(np.complex128), weight)


def encode_answer(answer: Answer | None) -> wire.MeetResponse:
    if answer is None:
        return wire.MeetResponse(pending=True)
    precision = _precision_for(answer.average.z) if answer.average else np.complex128
    return wire.MeetResponse(
        average=aggregator.encode_average(answer.average, precision),
        values=arrays.encode(answer.sum.values, np.float64) if answer.sum else None,
        centres=answer.sum.centres if answer.sum else 0,
        remarks=answer.remarks,
        reason=answer.reason,
    )


def decode_answer(reply: wire.MeetResponse, part: Contribution | F64) -> Answer:
    """The answer, which must have the shape of the `part` that was sent."""
    if isinstance(part, Contribution):
        precision = _precision_in(reply.average.z)
        average = aggregator.decode_average(reply.average, part.z.shape, precision)
        return Answer(average, None, tuple(reply.remarks), reply.reason)
    total = Sum(arrays.decode(reply.values, np.float64, part.shape, "sum"), reply.centres)
    return Answer(None, total, tuple(reply.remarks), reply.reason)


def _precision_for(z: C128) -> aggregator.Precision:
    """Single, if that loses nothing."""
    return np.complex64 if (z.astype(np.complex64) == z).all() else np.complex128


def _precision_in(message: types.Array) -> aggregator.Precision:
    return np.complex64 if message.dtype == types.DATA_TYPE_COMPLEX64 else np.complex128


@functools.cache
def _hints(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def _decode_field(item: Any, hint: Any, name: str) -> Any:
    for array, dtype in _ARRAYS:
        if hint == array:
            return arrays.decode(item, dtype, None, name, finite=True)
    if hint is Description:
        return aggregator.decode_description(item)
    if dataclasses.is_dataclass(hint):
        return decode(item, typing.cast(Any, hint))
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is tuple:
        if parts[-1] is not Ellipsis and len(item) != len(parts):
            raise MessageError(f"The message's {name} has {len(item)} values, not {len(parts)}.")
        return tuple(_decode_field(element, parts[0], name) for element in item)
    if hint is float and not np.isfinite(item):
        raise MessageError(f"The message's {name} is not finite.")
    return dict(item) if origin is Mapping else item
