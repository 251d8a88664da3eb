"""The columns of a FITS table as arrays in our units, and components made from such arrays."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from stochcal.arrays import F64, Bool
from stochcal.errors import SkyModelError
from stochcal.sky.formats.catalogue import (
    LOW_REFERENCE,
    LOWEST_HZ,
    MAX_COMPONENTS,
    Catalogue,
    Collector,
)
from stochcal.sky.formats.fields import UNITS, FieldError, shown
from stochcal.sky.model import Components, Shape

MAGIC = b"SIMPLE  ="
"""How every FITS file starts."""

_ANGLES = UNITS | {"mas": UNITS["arcsec"] / 1000, "radian": 1.0, "degree": UNITS["deg"]}
_ANGLES |= {"arcsecond": UNITS["arcsec"], "arcminute": UNITS["arcmin"]}
_FLUXES = {"jy": 1.0, "mjy": 1e-3, "ujy": 1e-6}


class Table:
    """The first table of a FITS file. Column names are matched in any letter case."""

    def __init__(self, content: bytes, collector: Collector) -> None:
        self.collector = collector
        self._hdu, self.header = _first_table(content, collector.name)
        self._columns = {column.name.lower(): column for column in self._hdu.columns}
        self.columns = [column.name for column in self._hdu.columns]
        self.rows = int(self.header["NAXIS2"])
        if self.rows > MAX_COMPONENTS:
            raise SkyModelError(
                f"{collector.name} has {self.rows} rows, and a model may hold {MAX_COMPONENTS} "
                "sources. Drop the faintest."
            )
        self.names = [f"row{row + 1}" for row in range(self.rows)]
        self.kept = np.ones(self.rows, np.bool_)

    def find(self, *names: str) -> str | None:
        """The first of these columns that the table has."""
        return next((name for name in names if name.lower() in self._columns), None)

    def words(self, *names: str) -> Any:
        """The first of these columns as stripped text, (row,), or blanks if there is none."""
        if (name := self.find(*names)) is None:
            return np.full(self.rows, "")
        values = self._values(name)
        if values.dtype.kind == "S":
            values = np.char.decode(values, "latin-1")
        return np.char.strip(values.astype(str))

    def name_rows(self, *names: str) -> None:
        """Name the rows by the first of these columns, where it is not blank."""
        given = self.words(*names).tolist()
        self.names = [name or row for name, row in zip(given, self.names, strict=True)]

    def numbers(self, *names: str, unit: str = "", needed: bool = False) -> F64:
        """The first of these columns, (row,), in rad or Jy, with NaN where there is no value.

        `unit` is the column's unless the file states another.
        """
        if (name := self.find(*names)) is None:
            if needed:
                raise SkyModelError(f"{self.collector.name} lacks the column {names[0]}. Add it.")
            return np.full(self.rows, np.nan)
        column, values = self._columns[name.lower()], self._values(name)
        if values.dtype.kind not in "fiu":
            raise self._column_error(name, "it does not hold numbers. Convert it.")
        result: F64 = values.astype(np.float64)
        if values.dtype.kind != "f" and isinstance(column.null, int):
            result[values == column.null] = np.nan
        self.require(~np.isinf(result), name, "the value is infinite. Correct it.")
        if not unit:
            return result
        known = _ANGLES if unit in _ANGLES else _FLUXES
        stated = (column.unit or "").strip(" -").lower() or unit
        if (factor := known.get(stated, known.get(stated.removesuffix("s")))) is None:
            raise self._column_error(
                name, f"its unit is {shown(column.unit)}, not one like {unit}."
            )
        return result * factor

    def _values(self, name: str) -> Any:
        try:
            values = np.asarray(self._hdu.data[self._columns[name.lower()].name])
        except Exception as cause:  # astropy has no one error for a damaged file.
            raise self._column_error(name, f"it is damaged ({cause}). Copy it again.") from cause
        if values.size != self.rows:
            raise self._column_error(name, "it holds several values in a row, where one is needed.")
        return values.reshape(self.rows)

    def _column_error(self, name: str, problem: str) -> SkyModelError:
        return SkyModelError(f"{self.collector.name}, column {name}: {problem}")

    def _row_error(self, row: int, problem: FieldError) -> SkyModelError:
        return SkyModelError(f"{self.collector.name}, row {row + 1}, {problem}")

    def require(self, holds: Bool, column: str, problem: str) -> None:
        """Refuse the first row in use for which something does not hold."""
        if (wrong := self.kept & ~holds).any():
            raise self._row_error(int(wrong.argmax()), FieldError(column, problem))

    def note(self, rows: Bool, message: str) -> None:
        """Warn of something that holds for some rows."""
        self.collector.note(message, *(self.names[row] for row in np.flatnonzero(rows & self.kept)))

    def unsupported(self, rows: Bool, column: str, kind: str, flux: F64) -> None:
        """Refuse some rows, or leave them out. `flux` is (row,), in Jy."""
        for row in np.flatnonzero(rows & self.kept).tolist():
            try:
                self.collector.unsupported(column, self.names[row], kind, flux[row])
            except FieldError as problem:
                raise self._row_error(row, problem) from None
        self.kept &= ~rows

    def components(self, flux: F64, reference_hz: F64 | float, terms: F64, size: F64) -> Components:
        """Unpolarised components, unchecked, with one for each row.

        `flux` (row,) is in Jy. `terms` (2, row) are α and q of x^α exp(q ln² x). `size` (3, row)
        holds both FWHM and the position angle, in rad. NaN in a term or a size means 0.
        """
        ra = self.numbers("RA", "RAJ2000", "RAdeg", unit="deg", needed=True)
        dec = self.numbers("DEC", "DEJ2000", "DEdeg", unit="deg", needed=True)
        size, zeros, never = np.nan_to_num(size), np.zeros(self.rows), np.zeros(self.rows, np.bool_)
        extended = size[:2].any(axis=0)
        return Components(
            names=tuple(self.names),
            shape=np.where(extended, Shape.GAUSSIAN, Shape.POINT).astype(np.int64),
            radec=np.stack([ra, dec], axis=1),
            stokes=np.stack([flux, zeros, zeros, zeros], axis=1),
            reference_hz=zeros + reference_hz,
            spectrum=np.nan_to_num(terms).T * [1, math.log(10)],
            logarithmic=~never,
            flat_polarisation=never,
            rotated=never,
            rotation_measure=zeros,
            polarised_fraction=zeros,
            polarisation_angle=zeros,
            extent=size[:2].T,
            orientation=size[2] * extended,
            absolute=never,
        )

    def finish(self, components: Components) -> Catalogue:
        """Check the components, leave out those without a flux, and give the warnings."""
        blank = np.isnan(components.stokes[:, 0])
        self.note(blank, "sources without a flux are left out")
        self.kept &= ~blank
        (ra, dec), extent = components.radec.T, components.extent
        self.require(np.abs(ra) <= 2 * math.tau, "RA", "it is blank or beyond two turns.")
        self.require(np.abs(dec) <= math.pi / 2 + 1e-7, "Dec", "it is blank or beyond the pole.")
        self.require(extent.min(axis=1) >= 0, "size", "it is negative. Correct it.")
        self.require(extent.max(axis=1) <= math.tau, "size", "it exceeds the sky. Check its unit.")
        sloped = components.spectrum.any(axis=1)
        self.note(sloped & (components.reference_hz < LOWEST_HZ), LOW_REFERENCE)
        radec = np.stack([ra % math.tau % math.tau, dec.clip(-math.pi / 2, math.pi / 2)], axis=1)
        kept = replace(components, radec=radec)
        if not self.kept.all():
            kept = kept.take(np.flatnonzero(self.kept))
        return self.collector.catalogue(kept, [""] * len(kept.names))


def _first_table(content: bytes, name: str) -> tuple[Any, dict[str, Any]]:
    """The table, and its header's keywords over those of the primary header."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of departures from the standard that do no harm
            units = fits.HDUList.fromstring(content)
            tables = (unit for unit in units if isinstance(unit, fits.BinTableHDU | fits.TableHDU))
            if (table := next(tables, None)) is not None:
                len(table.data)  # which fails if the file is cut short
                keys = ("NAXIS2", "FREQ0", "EQUINOX", "RADESYS")
                headers = (units[0].header, table.header)
                return table, {
                    key: header[key] for header in headers for key in keys if key in header
                }
            image = any(unit.header.get("NAXIS") for unit in units)
    except Exception as cause:  # astropy has no one error for a damaged file.
        raise SkyModelError(
            f"{name} is a damaged or incomplete FITS file ({cause}). Copy it again."
        ) from cause
    if image:
        raise SkyModelError(
            f"{name} is a FITS image, not a catalogue. Predict it into a column with an imager "
            "such as WSClean, and give that column with --model-column."
        )
    raise SkyModelError(
        f"{name} is a FITS file without a table. If it is cut short, copy it again."
    )
