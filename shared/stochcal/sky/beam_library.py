"""Station responses from the EveryBeam library, which is an optional extra."""

import importlib
import importlib.util
import logging
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from stochcal.arrays import C128, F64, Int
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.sky.mwa_tile import MwaTile
from stochcal.util.earth import J2000, separation, terrestrial_axes

Mode: TypeAlias = Literal["full", "array-factor", "element"]

log = logging.getLogger(__name__)

_LOCK = threading.Lock()  # EveryBeam's coordinate conversions share their state.


class Site(NamedTuple):
    """What EveryBeam reads from a set, but does not pass on."""

    position: F64  # (3,) ITRF metres of the first antenna, from which it takes the MWA's horizon
    centre: tuple[float, float]  # J2000 rad, near which dishes point


class Telescope:
    """The beam model of a Measurement Set's stations. Thread-safe."""

    def __init__(
        self,
        path: Path,
        antenna_ids: Int,
        mode: Mode,
        field: int,
        guard: AbstractContextManager[Any],
        alias: Path | None = None,
        site: Site | None = None,
    ) -> None:
        self._library = _library()
        self._path, self._mode, self._field = path, mode, field
        self._ids = np.asarray(antenna_ids).astype(np.uint64)
        with guard, _LOCK, self._errors(), _plain_warnings():
            load = partial(self._library.load_telescope, str(alias or path))
            self._model = load()
            if len(self._ids) and self._ids.max() >= self._model.nr_stations:
                raise MeasurementSetError(
                    f"{path} uses antenna {self._ids.max()}, but its beam model has only "
                    f"{self._model.nr_stations} stations. Mend its subtables, or use no beam."
                )
            self._phased = phased = isinstance(self._model, self._library.PhasedArray)
            if mode != "full" and not phased:
                raise SettingsError(
                    f"The beam of {path} has no separate array factor and element. "
                    "Use the full beam."
                )
            if phased:  # The first conversion loads the tables, and draws the warning.
                self._model.station_response(J2000, 0, self._model.channel_frequency(0))
            self._tile, self._dish_centre = None, None
            dish = isinstance(self._model, self._library.SkaMid)
            if dish:
                self._model = load(element_response_model="skamid_analytical")
                self._dish_centre = site.centre if site else None
            elif isinstance(self._model, self._library.MWA):
                if site is None:
                    raise ValueError("The position of its first antenna is unknown.")
                self._tile = MwaTile(load, site.position)
            self.scalar = dish or (mode == "array-factor" and self._same_dipoles())

    def response(
        self, time: float, freq_hz: F64, ra: float, dec: float, part: Mode | None = None
    ) -> C128:
        """Jones matrices, (frequency, station, 2, 2), at a time (MJD s) and J2000 direction.

        They are those of the telescope's mode, unless another `part` of the beam is asked for.
        """
        mode = part or self._mode
        if mode != "full" and not self._phased:
            raise SettingsError(
                f"The beam of {self._path} has no separate {mode} that could have been applied. "
                "Correct its LOFAR_APPLIED_BEAM_MODE, or use no beam."
            )
        with _LOCK, self._errors():
            if mode == "element":
                return self._element(time, freq_hz, ra, dec)
            full = self._full(time, freq_hz, ra, dec)
            if mode == "full":
                return full
            element = self._element(time, freq_hz, ra, dec)
        # EveryBeam gives the array factor only to those who know where the stations point, but
        # each row of the full response is that factor times the element's row.
        power = (np.abs(element) ** 2).sum(axis=-1)
        factor: C128 = (full * element.conj()).sum(axis=-1) / np.where(power > 0, power, 1)
        return factor[..., None] * np.eye(2)

    def _full(self, time: float, freq_hz: F64, ra: float, dec: float) -> C128:
        if self._tile is not None:
            return self._tile.response(time, freq_hz, ra, dec)[:, None].repeat(len(self._ids), 1)
        if self._dish_centre and separation(self._dish_centre, (ra, dec)) > np.pi / 2:
            # EveryBeam would repeat the main lobe behind the dish.
            return np.zeros((len(freq_hz), len(self._ids), 2, 2), np.complex128)
        pixel = self._library.GridSettings()
        pixel.width = pixel.height = 1
        pixel.ra, pixel.dec = ra, dec
        pixel.dl = pixel.dm = 1e-9
        pixel.l_shift = pixel.m_shift = 0.0
        images = [
            self._model.gridded_response(pixel, time, freq, field_index=self._field)
            for freq in freq_hz.tolist()
        ]
        return np.array(images, dtype=np.complex128)[:, self._ids, 0, 0]

    def _element(self, time: float, freq_hz: F64, ra: float, dec: float) -> C128:
        """A station pointed at the direction itself responds as its element does."""
        at = terrestrial_axes(time, ra, dec)[2]  # ample for a beam as wide as the sky
        pointed = self._model.station_response(np.array([time]), self._ids, freq_hz, at, at, at)[0]
        gain = self._model.array_factor(time, self._ids, freq_hz, at, at, at)
        gain = gain.reshape(pointed.shape).diagonal(axis1=-2, axis2=-1)[..., None]
        element: C128 = (pointed / np.where(gain != 0, gain, 1)).swapaxes(0, 1)
        return element

    def _same_dipoles(self) -> bool:
        """Whether X and Y share an array factor, judged at three unrelated directions."""
        freq_hz = np.array([self._model.channel_frequency(0)])
        pointing = np.array([0.0, 0.0, 1.0])
        for at in np.array([[2.0, 3.0, 6.0], [6.0, -2.0, 3.0], [-3.0, 6.0, -2.0]]) / 7:
            factor = self._model.array_factor(J2000, self._ids, freq_hz, at, pointing, pointing)
            if not np.allclose(factor[..., 0, 0], factor[..., 1, 1], 0, 1e-7, equal_nan=True):
                return False
        return True

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, ValueError, IndexError) as error:
            cause = f"{str(error).strip().rstrip('.')}. It needs the set's station tables."
            if "bindings only support" in cause:
                cause = (
                    "its TELESCOPE_NAME is none of LOFAR, AARTFAAC, OSKAR, SKA-LOW, MWA and "
                    "SKA-MID, and EveryBeam offers no other telescope to Python."
                )
            raise MeasurementSetError(
                f"EveryBeam cannot model the beam of {self._path}: {cause} Leave out --beam, and "
                "give apparent fluxes, or a --model-column that includes the beam."
            ) from error


def _library() -> Any:
    """Import EveryBeam, first showing its wheel where its coefficients and the IERS tables are."""
    spec = importlib.util.find_spec("everybeam")
    if spec is None or spec.origin is None:
        raise SettingsError(
            "A station beam needs the EveryBeam package, which is not installed. "
            "Install it with: pip install 'stochcal[beam]'"
        )
    for prefix in (*Path(spec.origin).parents, Path(sys.prefix)):
        if (prefix / "share" / "everybeam").is_dir():
            os.environ.setdefault("EVERYBEAM_DATADIR", str(prefix / "share" / "everybeam"))
            break
    os.environ.setdefault("HOME", os.sep)  # Its casacore stops without one.
    tables = importlib.util.find_spec("casacore")
    if "AIPSPATH" not in os.environ and tables is not None and tables.origin is not None:
        root = Path(tables.origin).parent
        if (root / "data").is_dir():
            os.environ["AIPSPATH"], os.environ["CASACORE_DATADIR"] = str(root), str(root / "data")
    try:
        return importlib.import_module("everybeam")
    except ImportError as error:
        raise SettingsError(
            f"The EveryBeam package does not load: {error}. "
            "Reinstall it with: pip install --force-reinstall everybeam"
        ) from error


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Hold back what C++ code prints, and pass it on with the leap-second alarm put plainly."""
    with tempfile.TemporaryFile() as held:
        usual = os.dup(2)
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(usual, 2)
            os.close(usual)
            held.seek(0)
            for line in held:
                if b"MeasTable::dUTC" in line:
                    _explain_leap_seconds()
                else:
                    os.write(2, line)


@cache
def _explain_leap_seconds() -> None:
    log.info(
        "The beam library's table of leap seconds is old. This is harmless: a missed second "
        "turns the sky by 15 arcseconds, and a station beam is degrees wide."
    )
