"""One table of an H5parm, read by the names of its axes."""

from functools import cached_property
from typing import Any

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.grid import edges_around
from stochcal.solutions.h5parm.soltab_write import checksum

_ORDER = ("time", "freq", "ant", "dir", "pol")
_POLS = (("XX", "YY"), ("RR", "LL"), ("XX", "XY", "YX", "YY"), ("RR", "RL", "LR", "LL"))


def text(value: Any) -> str:
    """An HDF5 string of any flavour."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.partition("\0")[0] if isinstance(value, str) else ""


def bare(direction: str) -> str:
    """A direction's name without its brackets."""
    return direction[1:-1] if direction[:1] + direction[-1:] == "[]" else direction


class Soltab:
    """Real values of one kind. An axis that the table lacks has length 1.

    Its frequency cells are its bands in ascending order, and then any repeats: see `bands`.
    """

    def __init__(self, solset: Any, name: str, kind: str) -> None:
        self.name, self.kind = name, kind
        self._group = solset[name]
        self._values = self._stored("val")
        self._weights = self._stored("weight") if "weight" in self._group else None
        self._solset = solset
        self.exact: set[str] = set()
        """The axes whose edges stochcal recorded. The others' are halfway between values."""
        self.time_edges, self.time_s, self._time_rows = self._cells("time")
        self.freq_edges, self.freq_hz, self._freq_rows = self._cells("freq")
        self.channel_cells: Int | None = None
        """(channel,) the frequency cell of each channel that was solved, if that is known."""
        self.repeated: Int = np.zeros(0, np.intp)
        """(repeat,) the band that each repeat stands beside."""
        if "freq" in self.exact and (cells := self._beside("cells")) is not None:
            self.channel_cells = cells[:]
            if (repeated := self._beside("repeated")) is not None:
                self.repeated = repeated[:]
        self.stations = self._labels("ant")
        self.directions = [bare(label) for label in self._labels("dir")]
        self.pols = self._labels("pol")
        self._pol_rows = [0]
        if len(self.pols) > 1:
            order = next((pols for pols in _POLS if set(pols) == set(self.pols)), None)
            if order is None:
                raise SolutionsError(
                    f"soltab {name} has polarisations {', '.join(self.pols)}. Expected XX and YY "
                    "or RR and LL, with or without both cross terms."
                )
            self._pol_rows = [self.pols.index(pol) for pol in order]

    def read(self, time: int, cells: Int) -> F64:
        """(cell, ant, dir, pol) values in a time cell; NaN where the weight is not positive."""
        apart = cells >= len(self.freq_hz)
        if not apart.any():
            rows = self._freq_rows[cells]
            span = slice(int(rows.min()), int(rows.max()) + 1)
            return self._row(int(self._time_rows[time]), span)[rows - span.start]
        repeats = cells[apart] - len(self.freq_hz)
        span = slice(int(repeats.min()), int(repeats.max()) + 1)
        values = self.read(time, np.where(apart, cells.min(initial=0, where=~apart), cells))
        values[apart] = self._beside("repeats")[time, span][repeats - span.start]
        return values

    def same_axes(self, other: "Soltab") -> bool:
        """Whether the two have the same cells, stations and directions."""
        return (
            np.array_equal(self.time_edges, other.time_edges)
            and np.array_equal(self.freq_edges, other.freq_edges)
            and set(self.stations) == set(other.stations)
            and set(self.directions) == set(other.directions)
        )

    @cached_property
    def repeats_hold(self) -> bool:
        """Whether there are repeats, and the table is still what it was when they were written."""
        if not len(self.repeated) or "time" not in self.exact:
            return False
        total = 0
        for row in range(len(self._group["time"])):
            total = checksum(self._row(row, slice(None)), total)
        return bool(total == self._beside("repeats").attrs["soltab_checksum"])

    def _row(self, row: int, freq_rows: slice) -> F64:
        values = _slice(*self._values, row, freq_rows)
        good = np.isfinite(values)
        if self._weights is not None:
            good &= _slice(*self._weights, row, freq_rows) > 0
        return np.where(good, values, np.nan)[..., self._pol_rows]

    def _beside(self, what: str) -> Any:
        """Our dataset about this table, or about all the tables of a file of one term."""
        own = self._solset.get(f"stochcal_{what}_{self.name}")
        return self._solset.get(f"stochcal_{what}") if own is None else own

    def _stored(self, name: str) -> tuple[Any, list[str]]:
        data = self._group[name]
        listed = text(data.attrs.get("AXES", self._group["val"].attrs.get("AXES")))
        axes = [axis.strip() for axis in listed.split(",") if axis.strip()]
        where = f"{self.name}/{name}"
        if not len(set(axes)) == len(axes) == data.ndim or data.dtype.kind not in "biuf":
            raise SolutionsError(
                f"{where} is {data.dtype} of shape {data.shape}, with AXES {listed!r}. "
                "Expected real numbers and one name for each axis."
            )
        for axis, size in zip(axes, data.shape, strict=True):
            if axis not in _ORDER and size != 1:
                raise SolutionsError(f"{where} has an axis {axis!r}, not one of {_ORDER}.")
            labels = self._group[axis].shape if axis in self._group else None
            if size == 0 or (axis in _ORDER and labels != (size,)):
                raise SolutionsError(
                    f"{where} has {size} entries along {axis}, whose own shape is {labels}."
                )
        return data, axes

    def _labels(self, axis: str) -> list[str]:
        if axis not in self._values[1]:
            return []
        stored = self._group[axis][:]
        labels = [str(label) if stored.dtype.kind in "iu" else text(label) for label in stored]
        if len(set(labels)) < len(labels):
            raise SolutionsError(f"soltab {self.name} repeats a name along its {axis} axis.")
        return labels

    def _cells(self, axis: str) -> tuple[F64, F64, Int]:
        """The ascending cells' edges and centres, and the table's row for each."""
        present = axis in self._values[1]
        values = np.asarray(self._group[axis][:] if present else [0], dtype=np.float64)
        if not np.isfinite(values).all():
            raise SolutionsError(f"soltab {self.name} has a {axis} that is not finite.")
        ours = None if (record := self._beside(axis)) is None else record[:]
        # Our edges no longer hold once another tool has regridded the table.
        if ours is not None and np.array_equal(ours["value"], values):
            self.exact.add(axis)
            keys = np.column_stack([ours["centre"], ours["low"], ours["high"]])
            cells, rows = np.unique(keys, axis=0, return_index=True)
            return cells[:, 1:], cells[:, 0], rows
        centres, rows = np.unique(values, return_index=True)
        if len(centres) < len(values):
            raise SolutionsError(f"soltab {self.name} repeats a value along its {axis} axis.")
        return edges_around(centres), centres, rows


def _slice(data: Any, axes: list[str], time_row: int, freq_rows: slice) -> F64:
    chosen = dict.fromkeys(_ORDER, slice(None)) | {"time": time_row, "freq": freq_rows}
    index = tuple(chosen.get(axis, 0) for axis in axes)
    kept = [axis for axis in axes if axis in _ORDER[1:]]
    values = np.asarray(data[index], dtype=np.float64)
    values = values.transpose([kept.index(axis) for axis in _ORDER if axis in kept])
    return np.expand_dims(values, [i for i, axis in enumerate(_ORDER[1:]) if axis not in kept])
