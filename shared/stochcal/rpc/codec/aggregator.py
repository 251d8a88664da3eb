"""The federation's values as the aggregator's messages, and back."""

import numpy as np

from stochcal.protocol.aggregator import Average, Contribution, Description
from stochcal.rpc.codec.arrays import decode, encode
from stochcal.rpc.codec.fields import fields_of, from_fields
from stochcal.rpc.v1 import aggregator_pb2 as wire

Precision = type[np.complexfloating]


def encode_description(d: Description) -> wire.Description:
    fields = vars(d) | {"intervals": encode(d.intervals, np.float64)}
    fields["polarised"] = [bool(mark) for mark in d.polarised]
    fields["basis_low_hz"], fields["basis_high_hz"] = fields.pop("basis_range_hz")
    return wire.Description(**fields)


def decode_description(message: wire.Description) -> Description:
    range_hz = (message.basis_low_hz, message.basis_high_hz)
    intervals = decode(message.intervals, np.float64, (None, 2), "intervals")
    return from_fields(Description, message, basis_range_hz=range_hz, intervals=intervals)


def encode_contribution(federation: str, contribution: Contribution) -> wire.ExchangeRequest:
    return wire.ExchangeRequest(federation=federation, **fields_of(contribution))


def decode_contribution(message: wire.ExchangeRequest) -> Contribution:
    z = decode(message.z, np.complex128, (None, None, None, 2, 2), "Z")
    weight = decode(message.weight, np.float64, (None, None, None), "weight")
    return from_fields(Contribution, message, z=z, weight=weight)


def encode_average(
    average: Average | None, precision: Precision = np.complex128
) -> wire.ExchangeResponse:
    if average is None:
        return wire.ExchangeResponse()
    return wire.ExchangeResponse(
        z=encode(average.z, precision), centres=average.centres, external=average.external
    )


def decode_average(
    message: wire.ExchangeResponse, shape: tuple[int, ...], precision: Precision = np.complex128
) -> Average | None:
    """The average, which must be finite and have the `shape` of the Z that was contributed."""
    if not message.HasField("z"):
        return None
    z = decode(message.z, precision, shape, "average", finite=True).astype(np.complex128)
    return Average(z, message.centres, message.external)
