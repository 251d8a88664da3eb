"""Write the soltabs of one term, and the datasets beside them that say what their cells are."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal._version import __version__
from stochcal.arrays import F64, Int
from stochcal.solutions.grid import axis_values
from stochcal.solutions.h5parm.bands import StoredBands
from stochcal.solutions.inputs import Header
from stochcal.terms.term import Term
from stochcal.terms.types import Values

_CELL = np.dtype([(name, "<f8") for name in ("value", "low", "high", "centre")])
_POLS = {"linear": ["XX", "XY", "YX", "YY"], "circular": ["RR", "RL", "LR", "LL"]}


class TermWriter:
    """A term's soltabs, filled one time cell after another."""

    def __init__(
        self, solset: Any, header: Header, term: Term, names: Sequence[str], *, own_cells: bool
    ) -> None:
        """With `own_cells` the records of cells are named after each soltab, not shared."""
        self._type, self._bands = term.type, StoredBands.of(term, header.windows)
        bands, edges = self._bands, np.asarray(term.time_edges, dtype=np.float64)
        times, self._time_cells = _cells(edges, edges.mean(axis=1))
        freqs, self._freq_cells = _cells(bands.edges, bands.freq_hz)
        inner = len(header.stations), 1 if term.common else len(header.directions)
        self.shape = (len(edges), len(term.freq_edges), *inner, self._type.elements)
        """(time, freq, station, direction, element) of the term's values."""
        for suffix in [f"_{name}" for name in names] if own_cells else [""]:
            solset[f"stochcal_time{suffix}"], solset[f"stochcal_freq{suffix}"] = times, freqs
            if header.windows:
                solset[f"stochcal_cells{suffix}"] = bands.channel_cells.astype("<i4")
        axes = {"time": times["value"], "freq": freqs["value"], "ant": labels(header.stations)}
        if not term.common:
            axes["dir"] = direction_labels(header)
        if self._type.elements > 1:
            pols = np.array(_POLS.get(header.feeds, _POLS["linear"]), dtype="S2")
            axes["pol"] = pols if self._type.elements == 4 else pols[::3]
        self._tables = [
            _create_soltab(solset, name, kind, axes)
            for name, kind in zip(names, self._type.soltabs, strict=True)
        ]
        self._repeats, self._checksums = [], [0] * len(names)
        for name in names if len(bands.repeats) else ():
            solset[f"stochcal_repeated_{name}"] = bands.band_of[bands.repeats].astype("<i4")
            shape = (self.shape[0], len(bands.repeats), *self.shape[2:])
            self._repeats.append(solset.create_dataset(f"stochcal_repeats_{name}", shape, "<f8"))

    def write(self, time: int, block: Values) -> None:
        """Store the (freq, station, direction, element) values of the next time cell."""
        block = block.astype(np.complex128 if self._type.complex else np.float64)
        block[~np.isfinite(block)] = np.nan
        parts = self._parts(self._bands.join(time, block)[self._freq_cells])
        first, last = np.searchsorted(self._time_cells, [time, time + 1])
        for index, ((values, weights), part) in enumerate(zip(self._tables, parts, strict=True)):
            for row in range(first, last):
                values[row] = part.reshape(values.shape[1:])
                weights[row] = np.isfinite(part).astype(np.float32).reshape(values.shape[1:])
                if self._repeats:
                    self._checksums[index] = checksum(part, self._checksums[index])
        if self._repeats:
            parts = self._parts(block[self._bands.repeats])
            for repeats, part in zip(self._repeats, parts, strict=True):
                repeats[time] = part

    def finish(self) -> None:
        """Record what the soltabs held, since another tool's edit would not reach the repeats."""
        for repeats, value in zip(self._repeats, self._checksums, strict=False):
            repeats.attrs["soltab_checksum"] = value

    def _parts(self, values: Values) -> list[F64]:
        return [np.abs(values), np.angle(values)] if self._type.complex else [values]


def checksum(values: F64, before: int) -> int:
    """A running checksum of values in which every NaN counts alike."""
    return zlib.crc32(np.where(np.isnan(values), np.inf, values).astype("<f8").tobytes(), before)


def labels(names: Sequence[str], width: int = 0) -> NDArray[np.bytes_]:
    """Fixed-width names, with room for the terminator that DP3 would cut them short for."""
    encoded = [name.encode() for name in names]
    return np.array(encoded, dtype=f"S{max(width, 1 + max(map(len, encoded)))}")


def direction_labels(header: Header) -> NDArray[np.bytes_]:
    """The directions' names as DP3 spells them."""
    return labels([f"[{name}]" for name in header.directions], 128)


def _cells(edges: F64, centres: F64) -> tuple[NDArray[Any], Int]:
    values, cells = axis_values(edges, centres)
    columns = [values, edges[cells, 0], edges[cells, 1], centres[cells]]
    return np.asarray(np.rec.fromarrays(columns, dtype=_CELL)), cells


def _create_soltab(solset: Any, name: str, kind: str, axes: dict[str, Any]) -> tuple[Any, Any]:
    """The datasets of a new soltab's values and weights."""
    table = solset.create_group(name)
    table.attrs["TITLE"] = np.bytes_(kind)
    table.attrs["h5parm_version"] = np.bytes_("1.0")
    table.update(axes)
    for part, dtype in (("val", "<f8"), ("weight", "<f4")):
        data = table.create_dataset(part, tuple(map(len, axes.values())), dtype)
        data.attrs["AXES"] = np.bytes_(",".join(axes))
    table["val"].attrs["HISTORY000"] = np.bytes_(f"CREATE by stochcal {__version__}")
    return table["val"], table["weight"]
