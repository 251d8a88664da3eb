"""The values of `protocol.agent` as messages, and back with every shape checked."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, get_args

import numpy as np

from stochcal.arrays import C64, C128, F64, Feeds
from stochcal.config import GainType, Settings
from stochcal.consensus.basis import Basis
from stochcal.consensus.federate import Estimate
from stochcal.planning.grid import bands_of
from stochcal.planning.terms import solving_settings
from stochcal.protocol import agent as protocol
from stochcal.rpc.codec.arrays import decode, encode
from stochcal.rpc.codec.fields import fields_of, from_fields
from stochcal.rpc.options import MAX_MESSAGE_BYTES
from stochcal.rpc.status import MessageError
from stochcal.rpc.v1 import agent_pb2 as wire
from stochcal.rpc.v1.types_pb2 import Array
from stochcal.sky.model import Direction

_BLOCK_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Shapes:
    """The lengths of a job's axes at one agent. The kernels check no bounds, so this must."""

    directions: int
    terms: int
    stations: int
    bands: tuple[int, ...]  # of each window
    channels: int = 0  # of all windows

    @classmethod
    def of(
        cls,
        plan: protocol.Plan,
        basis: Basis,
        datasets: Sequence[protocol.Dataset],
        settings: Settings,
    ) -> "Shapes":
        """Raises `MessageError` if Z is too large to travel."""
        directions = sum(direction.chunks for direction in plan.directions)
        stations = len(plan.stations)
        if (size := 64 * directions * basis.terms * stations) > MAX_MESSAGE_BYTES:
            raise MessageError(
                f"{stations} stations, {directions} directions and {basis.terms} terms make a Z "
                f"of {size / 2**20:.1f} MiB, over the limit of {MAX_MESSAGE_BYTES >> 20} MiB. "
                "Use fewer directions or basis terms."
            )
        windows = bands_of(datasets, solving_settings(settings, plan))
        bands = tuple(len(window.freq_hz) for window in windows)
        channels = sum(dataset.channels for dataset in datasets)
        return cls(directions, basis.terms, stations, bands, channels)

    def z(self, message: Array, name: str = "z") -> C128:
        """(direction, term, station, 2, 2)."""
        shape = (self.directions, self.terms, self.stations, 2, 2)
        return decode(message, np.complex128, shape, name)

    def each(self, message: Array, name: str) -> F64:
        """(direction,)."""
        return decode(message, np.float64, (self.directions,), name)

    def square(self, message: Array, name: str) -> F64:
        """(direction, term, term)."""
        return decode(message, np.float64, (self.directions, self.terms, self.terms), name)

    def gains(self, windows: Sequence[wire.WindowGains]) -> tuple[C64, ...]:
        """(band, direction, station, 2, 2) for each window."""
        shape = (None, self.directions, self.stations, 2, 2)
        parts = [[decode(b, np.complex64, shape, "gains") for b in w.blocks] for w in windows]
        if (found := tuple(sum(map(len, own)) for own in parts)) != self.bands:
            raise MessageError(f"The message's gains have {found} bands; expected {self.bands}.")
        return tuple(own[0] if len(own) == 1 else np.concatenate(own) for own in parts)


def _choice(text: str, choices: Sequence[str], name: str) -> Any:
    if text not in choices:
        raise MessageError(f"The message's {name} is {text[:80]!r}; use {', '.join(choices)}.")
    return text


def encode_gains(windows: Iterable[C64]) -> list[wire.WindowGains]:
    messages = []
    for jones in windows:
        run = max(1, _BLOCK_BYTES // (8 * jones[0].size))
        blocks = (encode(jones[at : at + run], np.complex64) for at in range(0, len(jones), run))
        messages.append(wire.WindowGains(blocks=blocks))
    return messages


def encode_dataset(dataset: protocol.Dataset) -> wire.Dataset:
    spectra = [wire.Spectrum(**fields_of(spectrum)) for spectrum in dataset.spectra]
    arrays = {
        name: encode(np.asarray(getattr(dataset, name)), np.float64)
        for name in ("positions", "phase_centre", "slot_times")
    }
    scans = None if dataset.slot_scans is None else encode(dataset.slot_scans, np.int64)
    return wire.Dataset(**vars(dataset) | arrays | {"spectra": spectra, "slot_scans": scans})


def decode_dataset(message: wire.Dataset) -> protocol.Dataset:
    spectra = []
    for spectrum in message.spectra:
        freq_hz = decode(spectrum.freq_hz, np.float64, (None,), "freq_hz")
        width_hz = decode(spectrum.width_hz, np.float64, freq_hz.shape, "width_hz")
        feeds = _choice(spectrum.feeds, get_args(Feeds), "feeds")
        products, digest = tuple(spectrum.products), spectrum.digest
        spectra.append(protocol.Spectrum(freq_hz, width_hz, feeds, products, digest))
    ra, dec = decode(message.phase_centre, np.float64, (2,), "phase_centre").tolist()
    times, scans = decode(message.slot_times, np.float64, (None,), "slot_times"), None
    if message.HasField("slot_scans"):
        scans = decode(message.slot_scans, np.int64, times.shape, "slot_scans")
    return from_fields(
        protocol.Dataset,
        message,
        positions=decode(message.positions, np.float64, (len(message.stations), 3), "positions"),
        phase_centre=(ra, dec),
        slot_times=times,
        spectra=tuple(spectra),
        slot_scans=scans,
    )


def encode_plan(plan: protocol.Plan) -> wire.Plan:
    directions = [wire.Direction(**asdict(direction)) for direction in plan.directions]
    intervals = encode(plan.intervals, np.float64)
    return wire.Plan(**vars(plan) | {"directions": directions, "intervals": intervals})


def decode_plan(message: wire.Plan) -> protocol.Plan:
    directions = tuple(
        Direction(d.name, d.ra, d.dec, d.subtract, d.chunks, d.rho if d.HasField("rho") else None)
        for d in message.directions
    )
    intervals = decode(message.intervals, np.float64, (None, 2), "intervals", finite=True)
    if not (directions and len(intervals) and all(direction.chunks for direction in directions)):
        raise MessageError("The plan needs intervals, and directions of at least one chunk.")
    if len(message.polarised) != len(directions):
        raise MessageError("The plan must say of each direction whether it is polarised.")
    _choice(message.gains, get_args(GainType), "gain type")
    return from_fields(protocol.Plan, message, directions=directions, intervals=intervals)


def encode_basis(basis: Basis) -> wire.Basis:
    low, high = basis.range_hz
    return wire.Basis(kind=basis.kind, terms=basis.terms, low_hz=low, high_hz=high)


def decode_basis(message: wire.Basis) -> Basis:
    if not (message.terms and math.isfinite(message.high_hz - message.low_hz)):
        raise MessageError("The message's basis needs a term and a finite range.")
    kind = _choice(message.kind, ("bernstein", "polynomial", "legendre"), "basis")
    return Basis(kind, message.terms, (message.low_hz, message.high_hz))


def encode_prepare_result(prepared: protocol.PrepareResult) -> wire.PrepareResponse:
    return wire.PrepareResponse(
        **vars(prepared.footprint), empty=prepared.empty, overlap=prepared.overlap
    )


def decode_prepare_result(m: wire.PrepareResponse) -> protocol.PrepareResult:
    return from_fields(protocol.PrepareResult, m, footprint=from_fields(protocol.Footprint, m))


def encode_initial_fit(initial: protocol.InitialFit) -> wire.StartResponse:
    fits = [wire.Fit(**fields_of(fit) | {"basis": encode_basis(fit.basis)}) for fit in initial.fits]
    return wire.StartResponse(**vars(initial) | {"fits": fits})


def decode_initial_fit(message: wire.StartResponse, shapes: Shapes) -> protocol.InitialFit:
    fits = tuple(
        Estimate(decode_basis(fit.basis), shapes.z(fit.z), shapes.square(fit.weight, "weight"))
        for fit in message.fits
    )
    return protocol.InitialFit(fits, message.batches)


def decode_misfit(message: wire.AssessResponse, shapes: Shapes) -> protocol.Misfit:
    names = ("excess", "noise", "signal")
    return protocol.Misfit(*(shapes.each(getattr(message, name), name) for name in names))


def decode_step(m: wire.StepRequest, shapes: Shapes) -> protocol.Step:
    return protocol.Step(m.index, shapes.z(m.z), shapes.each(m.rho, "rho"), m.batch, m.restart)


def decode_moments(m: wire.StepResponse, shapes: Shapes) -> protocol.Moments:
    sums = (shapes.z(m.moment, "moment"), shapes.square(m.normal, "normal"))
    return protocol.Moments(*sums, shapes.each(m.primal, "primal"), m.bands)


def decode_consensus_result(m: wire.ConcludeRequest, shapes: Shapes) -> protocol.ConsensusResult:
    smooth = decode(m.smooth, np.bool_, (shapes.directions,), "smooth")
    support = shapes.each(m.support, "support")
    return protocol.ConsensusResult(shapes.z(m.z), shapes.z(m.best, "best"), smooth, support)


def encode_interval_solutions(solutions: protocol.IntervalSolutions) -> wire.ConcludeResponse:
    jones = encode_gains(solutions.jones)
    return wire.ConcludeResponse(**fields_of(solutions) | {"jones": jones})


def decode_interval_solutions(
    m: wire.ConcludeResponse, shapes: Shapes
) -> protocol.IntervalSolutions:
    primal = shapes.each(m.primal, "primal")
    return protocol.IntervalSolutions(shapes.gains(m.jones), primal, dict(m.tally))
