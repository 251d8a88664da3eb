"""The federation's values as the aggregator's messages, and back."""

import numpy as np

from stochcal.protocol.aggregator import Average, Contribution, Description
from stochcal.rpc.codec.arrays import decode, encode
from stochcal.rpc.v1 import aggregator_pb2 as wire

Precision = type[np.complexfloating]

_Z_SHAPE = (None, None, None, 2, 2)


def encode_description(d: Description) -> wire.Description:
    return wire.Description(
        stations=d.stations,
        directions=d.directions,
        polarised=[bool(mark) for mark in d.polarised],
        gains=d.gains,
        basis=d.basis,
        basis_terms=d.basis_terms,
        basis_low_hz=d.basis_range_hz[0],
        basis_high_hz=d.basis_range_hz[1],
        range_is_shared=d.range_is_shared,
        averaging=d.averaging,
        exchanges=d.exchanges,
        intervals=encode(d.intervals, np.float64),
    )


def decode_description(message: wire.Description) -> Description:
    return Description(
        stations=tuple(message.stations),
        directions=tuple(message.directions),
        polarised=tuple(message.polarised),
        gains=message.gains,
        basis=message.basis,
        basis_terms=message.basis_terms,
        basis_range_hz=(message.basis_low_hz, message.basis_high_hz),
        range_is_shared=message.range_is_shared,
        averaging=message.averaging,
        exchanges=message.exchanges,
        intervals=decode(message.intervals, np.float64, (None, 2), "intervals"),
    )


def encode_contribution(federation: str, contribution: Contribution) -> wire.ExchangeRequest:
    return wire.ExchangeRequest(
        federation=federation,
        interval_start=contribution.interval_start,
        round=contribution.round,
        z=encode(contribution.z, np.complex128),
        weight=encode(contribution.weight, np.float64),
    )


def decode_contribution(message: wire.ExchangeRequest) -> Contribution:
    return Contribution(
        interval_start=message.interval_start,
        round=message.round,
        z=decode(message.z, np.complex128, _Z_SHAPE, "Z"),
        weight=decode(message.weight, np.float64, (None, None, None), "weight"),
    )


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
