"""The types of term: their real parameters, the map to matrices, and its derivative.

Parameters x are (..., direction, parameter, station). Where matrices are formed, the leading axis
is the channel.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochcal.arrays import F32, F64, LIGHT_SPEED, Feeds
from stochcal.chain.matrices import Matrices, power
from stochcal.chain.phasors import phasors
from stochcal.solutions.terms import TEC_PHASE, Values


class Channels(NamedTuple):
    """Where a term is evaluated."""

    freq_hz: F64  # (channel,)
    feeds: Feeds
    reference_hz: float = 0.0  # if not zero, a dispersive phase is counted from its value here


class TermType(ABC):
    """One type of term."""

    identity: tuple[float, ...]  # the parameters of the unit matrix
    has_amplitude = False
    has_phase = False  # whether it can take up a phase that is the same at all its frequencies
    dispersive = False

    @abstractmethod
    def matrices(self, x: F64, at: Channels) -> Matrices:
        """M (channel, direction, element, station)."""

    @abstractmethod
    def gradient(self, m: Matrices, slope: Matrices, at: Channels) -> F32:
        """The gradient with respect to the parameters, from `slope`, that with respect to M."""

    @abstractmethod
    def curvature(self, m: Matrices, of_elements: Matrices, at: Channels) -> F32:
        """The curvature along each parameter, from that along each element of M."""

    def turned(self, x: F64, phase: F64) -> F64:
        """The parameters of exp(i phase) M, for a type that `has_phase`; `phase` broadcasts."""
        raise NotImplementedError

    def gauge_fixed(self, x: F64) -> F64:
        """Parameters (time, freq, ...) without the phase that all stations share in a cell."""
        return x

    def natural(self, x: F64) -> Values:
        """(..., station, direction, element) the values as `solutions.terms` has them."""
        return np.moveaxis(x, -1, -3)

    def parameters(self, values: Values) -> F64:
        """The inverse of `natural`."""
        return np.moveaxis(values, -3, -1).astype(float)


class Free(TermType):
    """Complex elements, with all the real parts before the imaginary ones."""

    has_amplitude = has_phase = True

    def __init__(self, elements: int) -> None:
        self._elements = elements
        self.identity = {1: (1, 0), 2: (1, 1, 0, 0), 4: (1, 0, 0, 1, 0, 0, 0, 0)}[elements]

    def matrices(self, x: F64, at: Channels) -> Matrices:
        return _joined(x[..., : self._elements, :], x[..., self._elements :, :])

    def gradient(self, m: Matrices, slope: Matrices, at: Channels) -> F32:
        return _parts(slope)

    def curvature(self, m: Matrices, of_elements: Matrices, at: Channels) -> F32:
        return np.concatenate([of_elements, of_elements], -2)

    def turned(self, x: F64, phase: F64) -> F64:
        return _parts(self._complex(x) * np.exp(1j * phase)).astype(float)

    def gauge_fixed(self, x: F64) -> F64:
        values = self._complex(x)
        overlap = (values.conj() * values.mean((0, 1))).sum((-1, -2), keepdims=True)
        return self.turned(x, np.angle(overlap))

    def turned_towards(self, x: F64, target: F64) -> F64:
        """Parameters (time, freq, ...) brought nearest `target` by a phase for the whole band."""
        overlap = (self._complex(x).conj() * self._complex(target)).sum((1, 3), keepdims=True)
        return self.turned(x, np.angle(overlap))

    def natural(self, x: F64) -> Values:
        return np.moveaxis(self._complex(x), -1, -3)

    def parameters(self, values: Values) -> F64:
        # A value that is NaN has no imaginary part either.
        values = np.where(np.isnan(values), complex(np.nan, np.nan), values)
        return _parts(np.moveaxis(values, -3, -1)).astype(float)

    def _complex(self, x: F64) -> Matrices:
        return x[..., : self._elements, :] + 1j * x[..., self._elements :, :]


class Amplitude(TermType):
    """A real gain for each receptor."""

    identity, has_amplitude = (1.0, 1.0), True

    def matrices(self, x: F64, at: Channels) -> Matrices:
        return x.astype(np.complex64)

    def gradient(self, m: Matrices, slope: Matrices, at: Channels) -> F32:
        return np.asarray(slope.real)

    def curvature(self, m: Matrices, of_elements: Matrices, at: Channels) -> F32:
        return of_elements

    def gauge_fixed(self, x: F64) -> F64:
        return np.abs(x)  # A sign is a phase, which this type does not have.


@dataclass
class Angle(TermType):
    """A term whose parameter is an angle, times a function of frequency."""

    rad_per_unit: Callable[[F64], F64] | None = None

    def __post_init__(self) -> None:
        self.dispersive = self.rad_per_unit is not None

    def slope(self, at: Channels) -> F64:
        """(channel,) the angle, in rad, of one unit of the parameter."""
        if self.rad_per_unit is None:
            return np.ones_like(at.freq_hz)
        slope = self.rad_per_unit(at.freq_hz)
        return slope - self.rad_per_unit(np.array(at.reference_hz)) if at.reference_hz else slope

    def phasors(self, x: F64, at: Channels) -> Matrices:
        """exp(i angle)."""
        return phasors(x, self.slope(at))

    @abstractmethod
    def torque(self, m: Matrices, slope: Matrices) -> F32:
        """The gradient with respect to the angle."""

    @abstractmethod
    def stiffness(self, m: Matrices, of_elements: Matrices) -> F32:
        """The curvature along the angle."""

    def gradient(self, m: Matrices, slope: Matrices, at: Channels) -> F32:
        return self.torque(m, slope) * self.slope(at).astype(np.float32)[:, None, None, None]

    def curvature(self, m: Matrices, of_elements: Matrices, at: Channels) -> F32:
        squares = (self.slope(at) ** 2).astype(np.float32)
        return self.stiffness(m, of_elements) * squares[:, None, None, None]


@dataclass
class Phase(Angle):
    """exp(i angle), for both receptors or for each."""

    receptors: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.identity, self.has_phase = (0.0,) * self.receptors, not self.dispersive

    def matrices(self, x: F64, at: Channels) -> Matrices:
        return self.phasors(x, at)

    def torque(self, m: Matrices, slope: Matrices) -> F32:
        return np.asarray((m.conj() * slope).imag)

    def stiffness(self, m: Matrices, of_elements: Matrices) -> F32:
        return of_elements

    def turned(self, x: F64, phase: F64) -> F64:
        return x + phase

    def gauge_fixed(self, x: F64) -> F64:
        # The median follows a compact core, whose stations then hardly move.
        return np.asarray(x - np.median(x.mean(-2, keepdims=True), axis=-1, keepdims=True))


class Rotation(Angle):
    """A rotation of the plane of polarisation, which for circular feeds is two opposite phases."""

    identity = (0.0,)

    def matrices(self, x: F64, at: Channels) -> Matrices:
        turn = self.phasors(x, at)
        if at.feeds == "circular":
            return np.concatenate([turn, turn.conj()], -2)
        cos, sin = turn.real, turn.imag
        return np.concatenate([cos, -sin, sin, cos], -2).astype(np.complex64)

    def torque(self, m: Matrices, slope: Matrices) -> F32:
        return np.asarray((self._derivative(m).conj() * slope).real.sum(-2, keepdims=True))

    def stiffness(self, m: Matrices, of_elements: Matrices) -> F32:
        return np.asarray((power(self._derivative(m)) * of_elements).sum(-2, keepdims=True))

    @staticmethod
    def _derivative(m: Matrices) -> Matrices:
        if m.shape[-2] == 2:
            return m * np.array([[1j], [-1j]], np.complex64)
        return np.concatenate([-m[..., 2:, :], m[..., :2, :]], -2)


TYPES: dict[str, TermType] = {
    "full": Free(4),
    "diagonal": Free(2),
    "scalar": Free(1),
    "diagonal-phase": Phase(receptors=2),
    "scalar-phase": Phase(),
    "amplitude": Amplitude(),
    "delay": Phase(lambda freq_hz: 2 * np.pi * freq_hz),
    "tec": Phase(lambda freq_hz: TEC_PHASE / freq_hz),
    "rotation": Rotation(),
    "faraday": Rotation(lambda freq_hz: (LIGHT_SPEED / freq_hz) ** 2),
}


def _joined(real: F32 | F64, imaginary: F32 | F64) -> Matrices:
    result = np.empty(real.shape, np.complex64)
    result.real, result.imag = real, imaginary
    return result


def _parts(values: Matrices) -> F32:
    return np.concatenate([values.real, values.imag], -2)
