"""The registry of the types of term. A new type is one class here, and its name in `TYPES`.

A solver works on real parameters x, (..., direction, parameter, station). Files hold natural
values, (..., station, direction, element). Where matrices are formed, the leading axis is the
channel. Signs are DP3's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import F32, F64, LIGHT_SPEED, Feeds
from stochcal.terms.matrices import Matrices, power

Values: TypeAlias = NDArray[Any]
"""Natural values: complex for a type that is `complex`, and otherwise real. NaN where bad."""

TEC_PHASE = -8.44797245e9
"""The phase of 1 TECU, in rad, times the frequency in Hz."""

COMPLEX, AMPLITUDE, PHASE, OPPOSITE_PHASES, MIXING = range(5)
"""The forms of matrices. All but the last are diagonal, and have faster kernels."""


class Channels(NamedTuple):
    """Where a term is evaluated."""

    freq_hz: F64  # (channel,), or whatever shape `phasors` can broadcast against parameters
    feeds: Feeds = "linear"
    reference_hz: float = 0.0  # if not zero, a dispersive phase is counted from its value here
    phasors: Callable[[F64, F64], Matrices] = lambda x, rate: np.exp(1j * rate * x)


class TermType(ABC):
    """One type of term."""

    title: str
    soltabs: tuple[str, ...]  # the types of soltab that hold its values
    elements = 1  # of its values: 4 for a matrix by rows, 2 for each receptor's own, 1 for both
    unit = ""  # of its values
    plotted = "", 1.0  # of an angle: the label of its axis, and how many of those make a `unit`
    large_value = 0.0  # of one that is dispersive: few stations are further from their mean
    complex = False  # its values are stored as an amplitude and a phase
    has_amplitude = False
    has_phase = False
    rotates = False  # it turns the plane of polarisation
    dispersive = False  # one value gives each frequency another matrix

    @property
    def identity(self) -> tuple[float, ...]:
        """The parameters of the unit matrix."""
        return (float(self.has_amplitude),) * self.elements

    @property
    def has_free_phase(self) -> bool:
        """Whether it can take up a phase that is the same at all its frequencies."""
        return self.has_phase and not self.dispersive

    @property
    def is_angle(self) -> bool:
        """Whether each parameter, times `rate`, is an angle."""
        return not self.has_amplitude

    @property
    def wraps(self) -> bool:
        """Whether values that are whole turns apart mean the same."""
        return self.is_angle and not self.dispersive

    def matrix_elements(self, feeds: Feeds) -> int:
        """How many elements its matrices have."""
        return self.elements

    def needs(self, feeds: Feeds) -> set[int]:
        """The correlations, counted by rows, without which the data do not determine it."""
        elements = self.matrix_elements(feeds) if self.has_phase or self.rotates else 1
        return {4: {0, 1, 2, 3}, 2: {0, 3}}.get(elements, set())

    @abstractmethod
    def form(self, feeds: Feeds) -> int:
        """The form of its matrices."""

    @abstractmethod
    def matrices(self, x: F64, at: Channels) -> Matrices:
        """M (channel, direction, element, station)."""

    @abstractmethod
    def gradient(self, m: Matrices, slope: Matrices) -> F32:
        """The gradient with respect to x times its `rate`, from `slope`, that with respect to M."""

    def curvature(self, m: Matrices, of_elements: Matrices) -> F32:
        """The curvature along x times its `rate`, from that along each element of M."""
        return of_elements

    def dispersion(self, freq_hz: F64) -> F64:
        """The angle in rad of one `unit` at these frequencies; 1 unless it is `dispersive`."""
        return np.ones_like(freq_hz)

    def rate(self, at: Channels) -> F64:
        """(channel,) the `dispersion`, counted from any reference frequency."""
        rate = self.dispersion(at.freq_hz)
        counted = self.dispersive and at.reference_hz
        return rate - self.dispersion(np.array(at.reference_hz)) if counted else rate

    def is_searched(self, one_cell: bool) -> bool:
        """Whether descent needs a start from a search, if it has `one_cell` in frequency or not."""
        lone_phase = self.is_angle and self.elements == 1 and one_cell
        return self.dispersive or self.rotates or lone_phase

    def search_rate(self, at: Channels) -> float:
        """The rad in one `unit` at most. A search's step and range are angles divided by this."""
        return float(np.abs(self.rate(at)).max())

    def turned(self, x: F64, phase: F64) -> F64:
        """The parameters of exp(i phase) M, if it `has_free_phase`; `phase` broadcasts."""
        return x + phase

    def turned_towards(self, x: F64, target: F64) -> F64:
        """Parameters (time, freq, ...) brought nearest `target` by a phase for the whole band."""
        return x

    def referenced(self, x: F64, station: int, polarised: bool) -> F64:
        """Parameters without the phases of one station, where that lets them run on in time."""
        return x

    def gauge_fixed(self, x: F64) -> F64:
        """Parameters (time, freq, ...) without the phase that all stations share in a cell."""
        return x

    def natural(self, x: F64) -> Values:
        """The natural values of parameters."""
        return np.moveaxis(x, -1, -3)

    def parameters(self, values: Values) -> F64:
        """The inverse of `natural`."""
        return np.moveaxis(values, -3, -1).astype(float)

    def matrices_of(self, values: Values, at: Channels) -> Matrices:
        """M (..., element, 1) from natural values."""
        return self.matrices(values[..., None], at) if self.is_angle else values[..., None]


class Scalar(TermType):
    """Complex elements, with all the real parts before the imaginary ones."""

    title, soltabs = "Scalar", ("amplitude", "phase")
    complex = has_amplitude = has_phase = True

    @property
    def identity(self) -> tuple[float, ...]:
        return ((1, 0, 0, 1) if self.elements == 4 else (1,) * self.elements) + (0,) * self.elements

    def form(self, feeds: Feeds) -> int:
        return MIXING if self.elements == 4 else COMPLEX

    def matrices(self, x: F64, at: Channels) -> Matrices:
        result = np.empty(x[..., : self.elements, :].shape, np.complex64)
        result.real, result.imag = x[..., : self.elements, :], x[..., self.elements :, :]
        return result

    def gradient(self, m: Matrices, slope: Matrices) -> F32:
        return _parts(slope)

    def curvature(self, m: Matrices, of_elements: Matrices) -> F32:
        return np.concatenate([of_elements, of_elements], -2)

    def turned(self, x: F64, phase: F64) -> F64:
        return _parts(self._joined(x) * np.exp(1j * phase)).astype(float)

    def turned_towards(self, x: F64, target: F64) -> F64:
        overlap = (self._joined(x).conj() * self._joined(target)).sum((1, 3), keepdims=True)
        return self.turned(x, np.angle(overlap))

    def referenced(self, x: F64, station: int, polarised: bool) -> F64:
        phase = np.angle(self._joined(x)[..., station, None])
        return x if self.elements == 4 else self.turned(x, -phase[..., : 1 if polarised else 2, :])

    def gauge_fixed(self, x: F64) -> F64:
        values = self._joined(x)
        overlap = (values.conj() * values.mean((0, 1))).sum((-1, -2), keepdims=True)
        return self.turned(x, np.angle(overlap))

    def natural(self, x: F64) -> Values:
        return np.moveaxis(self._joined(x), -1, -3)

    def parameters(self, values: Values) -> F64:
        # A value that is NaN has no imaginary part either.
        values = np.where(np.isnan(values), np.nan * 1j, values)
        return _parts(np.moveaxis(values, -3, -1)).astype(float, copy=False)

    def _joined(self, x: F64) -> Matrices:
        return x[..., : self.elements, :] + 1j * x[..., self.elements :, :]


class Diagonal(Scalar):
    title, elements = "Diagonal", 2


class Full(Scalar):
    title, elements = "Full", 4


class Amplitude(TermType):
    """A real gain for each receptor."""

    title, soltabs, elements, has_amplitude = "Amplitude", ("amplitude",), 2, True

    def form(self, feeds: Feeds) -> int:
        return AMPLITUDE

    def matrices(self, x: F64, at: Channels) -> Matrices:
        return x.astype(np.complex64)

    def gradient(self, m: Matrices, slope: Matrices) -> F32:
        return np.asarray(slope.real)

    def gauge_fixed(self, x: F64) -> F64:
        return np.abs(x)  # A sign is a phase, which this type does not have.


class ScalarPhase(TermType):
    """exp(i angle)."""

    title, soltabs, unit, has_phase = "Scalar-phase", ("phase",), "rad", True
    plotted = "Phase (deg)", 180 / np.pi

    def form(self, feeds: Feeds) -> int:
        return PHASE

    def matrices(self, x: F64, at: Channels) -> Matrices:
        return at.phasors(x, self.rate(at))

    def gradient(self, m: Matrices, slope: Matrices) -> F32:
        return np.asarray((m.conj() * slope).imag)

    def gauge_fixed(self, x: F64) -> F64:
        # The median follows a compact core, whose stations then hardly move.
        return np.asarray(x - np.median(x.mean(-2, keepdims=True), axis=-1, keepdims=True))


class DiagonalPhase(ScalarPhase):
    title, elements = "Diagonal-phase", 2


class Delay(ScalarPhase):
    title, soltabs, unit, plotted, dispersive = "Delay", ("clock",), "s", ("Delay (ns)", 1e9), True
    large_value = 1e-6

    def dispersion(self, freq_hz: F64) -> F64:
        return 2 * np.pi * freq_hz


class DiagonalDelay(Delay):
    """A delay for each receptor, which is CASA's K."""

    title, elements = "Diagonal-delay", 2


class Tec(ScalarPhase):
    title, soltabs, unit, plotted, dispersive = "TEC", ("tec",), "TECU", ("TEC (TECU)", 1.0), True
    large_value = 1.0

    def dispersion(self, freq_hz: F64) -> F64:
        return TEC_PHASE / freq_hz


class Rotation(TermType):
    """A rotation of the plane of polarisation, which for circular feeds is two opposite phases."""

    title, soltabs, unit, rotates = "Rotation", ("rotation",), "rad", True
    plotted = "Rotation (deg)", 180 / np.pi

    def matrix_elements(self, feeds: Feeds) -> int:
        return 2 if feeds == "circular" else 4

    def form(self, feeds: Feeds) -> int:
        return OPPOSITE_PHASES if feeds == "circular" else MIXING

    def matrices(self, x: F64, at: Channels) -> Matrices:
        turn = at.phasors(x, self.rate(at))
        if at.feeds == "circular":  # R ∝ X + iY, so turning X towards Y advances the phase of R.
            return np.concatenate([turn, turn.conj()], -2)
        cos, sin = turn.real, turn.imag
        return np.concatenate([cos, -sin, sin, cos], -2).astype(turn.dtype)

    def gradient(self, m: Matrices, slope: Matrices) -> F32:
        return np.asarray((self._derivative(m).conj() * slope).real.sum(-2, keepdims=True))

    def curvature(self, m: Matrices, of_elements: Matrices) -> F32:
        return np.asarray((power(self._derivative(m)) * of_elements).sum(-2, keepdims=True))

    @staticmethod
    def _derivative(m: Matrices) -> Matrices:
        if m.shape[-2] == 2:
            return m * np.array([[1j], [-1j]], np.complex64)
        return np.concatenate([-m[..., 2:, :], m[..., :2, :]], -2)


class Faraday(Rotation):
    title, soltabs, unit, dispersive = "Faraday rotation", ("rotationmeasure",), "rad/m²", True
    plotted, large_value = ("Rotation measure (rad/m²)", 1.0), 1.0

    def dispersion(self, freq_hz: F64) -> F64:
        return (LIGHT_SPEED / freq_hz) ** 2


TYPES: dict[str, TermType] = {
    "full": Full(),
    "diagonal": Diagonal(),
    "scalar": Scalar(),
    "diagonal-phase": DiagonalPhase(),
    "scalar-phase": ScalarPhase(),
    "amplitude": Amplitude(),
    "delay": Delay(),
    "diagonal-delay": DiagonalDelay(),
    "tec": Tec(),
    "rotation": Rotation(),
    "faraday": Faraday(),
}


SHAPES = {kind.elements: name for name, kind in TYPES.items() if kind.complex}
"""The type of free gain that has so many elements."""


def stored_as(soltabs: set[str], elements: int) -> str:
    """The type that these types of soltab hold, even if another tool gave it other `elements`."""
    held = [name for name, kind in TYPES.items() if set(kind.soltabs) == soltabs]
    return min(held, key=lambda name: TYPES[name].elements != elements)


def _parts(values: Matrices) -> F32:
    return np.concatenate([values.real, values.imag], -2)
