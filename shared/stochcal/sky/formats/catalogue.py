"""What a reader makes of a file: checked components, and the patches they name."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from stochcal.arrays import F64, LIGHT_SPEED
from stochcal.errors import SkyModelError
from stochcal.sky.flux_lists import FluxLists, Interpolation
from stochcal.sky.formats.fields import FieldError, listed, position, shown
from stochcal.sky.model import Components, Shape

MAX_COMPONENTS = 5_000_000
"""The most components in one file."""

MAX_TERMS = 16
"""The most terms in one spectrum."""

MAX_ENTRIES = 10_000_000
"""The most entries in all the flux lists of one file."""

ASSUMED_INDEX = -0.8
"""The spectral index that hyperdrive and PyBDSF give a source that has none."""

ONE_LISTED_FLUX = (
    f"a list of one flux gets the spectral index {ASSUMED_INDEX}, as in hyperdrive (list a second "
    "to set it)"
)
LOWEST_HZ = 1e5
LOW_REFERENCE = "the reference frequency is below 100 kHz; its unit is Hz"

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Source:
    """One component, in the conventions and units of `Components`."""

    name: str
    radec: tuple[float, float]
    stokes: tuple[float, ...]
    patch: str = ""
    reference_hz: float = 0.0  # 0 where the file gives none
    spectrum: list[float] = field(default_factory=list)
    logarithmic: bool = True
    flat_polarisation: bool = False
    rotation: tuple[float, float, float] | None = None  # measure, fraction, angle
    shape: Shape = Shape.POINT
    extent: tuple[float, float] = (0.0, 0.0)
    orientation: float = 0.0
    absolute: bool = False
    interpolation: Interpolation = Interpolation.NONE
    entries: F64 | None = None  # (entry, 5) frequency in Hz, I, Q, U, V

    def set_list(self, entries: Sequence[Sequence[float]], interpolation: Interpolation) -> None:
        """Take the flux from entries of (Hz, I, Q, U, V), in any order. One alone is flat."""
        rising = sorted(set(map(tuple, entries)))
        if not rising or rising[0][0] <= 0:
            raise FieldError("frequency", "a flux list needs entries at positive frequencies.")
        for lower, following in pairwise(rising):
            if lower[0] == following[0]:
                raise FieldError(
                    "frequency", f"two fluxes are listed at {lower[0]:g} Hz. Keep one."
                )
        middle = rising[len(rising) // 2]
        self.reference_hz, self.stokes, self.spectrum = middle[0], middle[1:], []
        if len(rising) > 1:
            self.interpolation, self.entries = interpolation, np.array(rising, np.float64)

    def set_gaussian(self, major: float, minor: float, angle: float) -> None:
        """Give it these FWHM and this angle from north through east, in rad, if it has a size."""
        if major or minor:
            self.shape, self.extent, self.orientation = Shape.GAUSSIAN, (major, minor), angle

    def rotate(self, measure: float, wavelength: float | None, i: float | None = None) -> None:
        """Apply a rotation measure to Q and U, which hold at `wavelength` (m) or the reference.

        They are a fraction of `i`, by default of I at the reference frequency.
        """
        i = self.stokes[0] if i is None else i
        _, q, u, _ = self.stokes
        if q == u == 0 or (measure == 0 and i == 0):
            return
        if measure == 0:
            wavelength = 0.0
        if wavelength is None:
            if self.reference_hz <= 0:
                raise FieldError(
                    "rotation measure", "Q and U have no reference frequency. Give one, in Hz."
                )
            wavelength = LIGHT_SPEED / self.reference_hz
        if i == 0:
            raise FieldError("I", "a rotation measure acts on a fraction of I, so I cannot be 0.")
        start = math.atan2(u, q) / 2 - measure * wavelength * wavelength
        self.rotation = (measure, math.hypot(q, u) / i, start)
        if not all(map(math.isfinite, self.rotation)):
            raise FieldError("rotation measure", "the rotation overflows. Check the units.")


@dataclass(frozen=True)
class Catalogue:
    """The content of one sky model file."""

    name: str
    components: Components
    patch_of: Sequence[str]  # (component,) "" outside any patch
    patches: dict[str, tuple[float, float] | None]  # in file order, with any position in rad
    skipped: frozenset[str] = frozenset()  # the names of unsupported components


@dataclass
class Collector:
    """Checks and gathers the sources of a file, and warns once of each kind of oddity."""

    name: str  # of the file
    skip_unsupported: bool = False
    sources: list[Source] = field(default_factory=list)
    patches: dict[str, tuple[float, float] | None] = field(default_factory=dict)
    _notes: dict[str, list[str]] = field(default_factory=dict)
    _skipped: list[tuple[str, str, float]] = field(default_factory=list)  # name, kind, Jy
    _entries: int = 0

    def note(self, message: str, *names: str) -> None:
        """Have `finish` warn of something, with the names it applies to."""
        if names:
            self._notes.setdefault(message, []).extend(names)

    def unsupported(self, key: str, name: str, kind: str, flux: float) -> None:
        """Refuse a component, of `flux` Jy, for being of a `kind` that we lack, or leave it out."""
        if not self.skip_unsupported:
            raise FieldError(
                key,
                f"{shown(name)} is {kind}, which is not supported. Model it with points and "
                "Gaussians, or add --skip-unsupported to leave out all such components.",
            )
        self._skipped.append((name, kind, flux if math.isfinite(flux) else 0.0))

    def add(self, source: Source) -> None:
        """Check a source and keep it."""
        source.radec = position(*source.radec)
        if len(self.sources) == MAX_COMPONENTS:
            raise FieldError(
                "name", f"a model may hold {MAX_COMPONENTS} sources. Drop the faintest."
            )
        if len(source.spectrum) > MAX_TERMS:
            raise FieldError("spectral index", f"there are more than {MAX_TERMS} terms. Use fewer.")
        while source.spectrum and source.spectrum[-1] == 0:
            source.spectrum.pop()
        if source.reference_hz <= 0:
            if source.spectrum:
                raise FieldError(
                    "reference frequency",
                    f"{shown(source.name)} has a spectral index but no positive reference "
                    "frequency. Give one, in Hz.",
                )
            source.reference_hz = 1.0
        elif (source.spectrum or source.entries is not None) and source.reference_hz < LOWEST_HZ:
            self.note(LOW_REFERENCE, source.name)
        if source.entries is not None:
            self._entries += len(source.entries)
            if self._entries > MAX_ENTRIES:
                raise FieldError("flux", f"flux lists may hold {MAX_ENTRIES} entries. Use fewer.")
        if min(source.extent) < 0:
            raise FieldError("extent", f"{shown(source.name)} has a negative size.")
        if max(source.extent) > math.tau:
            raise FieldError("extent", f"{shown(source.name)} exceeds the sky. Check the unit.")
        if source.patch:
            self.patches.setdefault(source.patch, None)
        self.sources.append(source)

    def note_repeats(self, names: Iterable[str]) -> None:
        """Note the sources that are listed twice, as when files that overlap were joined."""
        repeated = (name for name, count in Counter(names).items() if count > 1)
        self.note("a name is used more than once, and every use is kept", *repeated)

    def finish(self, source_names: Iterable[str] | None = None) -> Catalogue:
        """Give the warnings and return the catalogue.

        `source_names` are needed where the components of one source share its name.
        """
        self.note_repeats((s.name for s in self.sources) if source_names is None else source_names)
        return self.catalogue(_arrays(self.sources), [s.patch for s in self.sources])

    def catalogue(self, components: Components, patch_of: Sequence[str]) -> Catalogue:
        """Do what `finish` does for components that a reader has checked and gathered itself."""
        for message, names in self._notes.items():
            log.warning("%s: %s: %s", self.name, message, listed(list(dict.fromkeys(names))))
        skipped = dict.fromkeys(name for name, _, _ in self._skipped)
        if skipped:
            kinds = Counter(kind for _, kind, _ in self._skipped)
            log.warning(
                "%s: %d unsupported component(s) of %.4g Jy are left out, beside the %.4g Jy that "
                "remain, and their signal stays in the data (%s): %s",
                *(self.name, len(self._skipped), sum(flux for _, _, flux in self._skipped)),
                components.stokes[:, 0].sum(),
                listed([f"{count} × {kind}" for kind, count in kinds.items()]),
                listed(list(skipped)),
            )
        if not components.names:
            usable = " that is supported" if skipped else ""
            raise SkyModelError(
                f"{self.name} holds no source{usable}. Give a model with at least one."
            )
        return Catalogue(self.name, components, patch_of, self.patches, frozenset(skipped))


def natural_to_decimal(terms: Sequence[float]) -> list[float]:
    """Convert the terms of x^(c0 + c1 ln x + ...) to those of x^(c0 + c1 log10 x + ...)."""
    if len(terms) > MAX_TERMS or max(map(abs, terms), default=0) > 1e100:
        raise FieldError("spectral index", f"give at most {MAX_TERMS} terms, of ordinary size.")
    return [term * math.log(10) ** power for power, term in enumerate(terms)]


def _arrays(sources: list[Source]) -> Components:
    spectrum = np.zeros((len(sources), max([1, *(len(s.spectrum) for s in sources)])))
    for row, source in enumerate(sources):
        spectrum[row, : len(source.spectrum)] = source.spectrum
    rotation = np.array([s.rotation or (0.0, 0.0, 0.0) for s in sources]).reshape(-1, 3).T.copy()
    return Components(
        names=tuple(s.name for s in sources),
        shape=np.array([s.shape for s in sources], np.int64),
        radec=np.array([s.radec for s in sources], np.float64),
        stokes=np.array([s.stokes for s in sources], np.float64).reshape(-1, 4),
        reference_hz=np.array([s.reference_hz for s in sources], np.float64),
        spectrum=spectrum,
        logarithmic=np.array([s.logarithmic for s in sources], bool),
        flat_polarisation=np.array([s.flat_polarisation for s in sources], bool),
        rotated=np.array([s.rotation is not None for s in sources], bool),
        rotation_measure=rotation[0],
        polarised_fraction=rotation[1],
        polarisation_angle=rotation[2],
        extent=np.array([s.extent for s in sources], np.float64),
        orientation=np.array([s.orientation for s in sources], np.float64),
        absolute=np.array([s.absolute for s in sources], bool),
        lists=_lists(sources),
    )


def _lists(sources: list[Source]) -> FluxLists | None:
    if not (tables := [s.entries for s in sources if s.entries is not None]):
        return None
    entries = np.concatenate(tables)
    return FluxLists(
        np.array([s.interpolation for s in sources], np.int64),
        np.array([0 if s.entries is None else len(s.entries) for s in sources], np.int64),
        entries[:, 0],
        entries[:, 1:],
    )
