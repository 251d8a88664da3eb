"""NumPy arrays in the place of a Measurement Set."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochcal.arrays import C64, F32, Bool, Feeds, Int
from stochcal.errors import InputError
from stochcal.ms.layout import RowBlock, Window
from stochcal.visibilities.source import Kind

_ALL = slice(None)
_PRODUCTS = {4: (0, 1, 2, 3), 2: (0, 3), 1: (0,)}


class ArraySet:
    """A `VisibilitySource` of one window, over arrays that it never changes."""

    def __init__(
        self,
        path: Path,
        columns: Mapping[str, ArrayLike],
        *,
        antenna1: ArrayLike,
        antenna2: ArrayLike,
        time: ArrayLike,
        freq_hz: ArrayLike,
        uvw: ArrayLike | None,
        weights: ArrayLike | None,
        flags: ArrayLike | None,
        stations: Sequence[str] | None,
        phase_centre: tuple[float, float],
        feeds: Feeds,
    ) -> None:
        """The first of `columns`, each (row, channel, correlation), is the data."""
        shape = _array("data", next(iter(columns.values())), "fc").shape
        if len(shape) != 3 or 0 in shape or shape[2] not in _PRODUCTS:
            raise InputError(
                f"data has shape {shape}; give (row, channel, correlation), with 4, 2 or 1 "
                "correlations."
            )
        if feeds not in ("linear", "circular"):
            raise InputError(f"feeds is {feeds!r}; give 'linear' or 'circular'.")
        self.columns = {name: _array(name, values, "fc", shape) for name, values in columns.items()}
        self._weights = _array("weights", 1 if weights is None else weights, "biuf", shape, True)
        self._flags = _array("flags", False if flags is None else flags, "biu", shape, True)
        self._uvw = _array("uvw", 0 if uvw is None else uvw, "iuf", (shape[0], 3), uvw is None)
        ends = [
            _array(name, values, "iu", shape[:1])
            for name, values in (("antenna1", antenna1), ("antenna2", antenna2))
        ]
        self.antenna_ids, indices = np.unique(ends, return_inverse=True)
        self._ends = indices.reshape(2, -1).astype(np.int32)
        low, high = int(self.antenna_ids[0]), int(self.antenna_ids[-1])
        if low < 0 or (stations is not None and high >= len(stations)):
            raise InputError(
                f"The antennas run from {low} to {high}; count them from 0, with a name for each "
                "in stations."
            )
        self.stations = tuple(
            str(stations[k] if stations is not None else k) for k in self.antenna_ids
        )
        if len(set(self.stations)) < len(self.stations):
            raise InputError("stations has a name twice; give each station its own.")

        self.slot_times, slot = np.unique(_finite("time", time, shape[:1]), return_inverse=True)
        self.slot_seconds = _spacing(self.slot_times)
        self._rows = np.split(np.argsort(slot, kind="stable"), np.cumsum(np.bincount(slot))[:-1])
        pairs = np.sort(self._ends, axis=0).astype(np.int64)
        count = len(self.stations)
        if len(np.unique((slot * count + pairs[0]) * count + pairs[1])) < len(slot):
            raise InputError("A baseline occurs twice at one time; give each one row a slot.")
        freqs = _finite("freq_hz", freq_hz, shape[1:2])
        if freqs.min() <= 0 or not ((np.diff(freqs) > 0).all() or (np.diff(freqs) < 0).all()):
            raise InputError("freq_hz must be positive, and either rise or fall throughout.")
        widths = np.full(len(freqs), _spacing(freqs))
        self.windows: tuple[Window, ...] = (Window(freqs, widths, feeds, _PRODUCTS[shape[2]], 1),)
        ra, dec = _finite("phase_centre", phase_centre, (2,)).tolist()
        self.path, self.phase_centre, self.field_id = path, (ra, dec), 0
        self.positions = np.zeros((count, 3))
        self.weight_column: str | None = None if weights is None else "the weights given"
        self.notes: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: object, /) -> None:
        """There is nothing to release."""

    def fingerprint(self, extra_columns: Sequence[str] = ()) -> str:
        """Constant, since a run on arrays is never resumed."""
        return "arrays"

    def slots_of(self, window: int) -> Int:
        """Every slot."""
        return np.arange(len(self.slot_times))

    def row_blocks(self, window: int, slot: int) -> list[RowBlock]:
        """The one row block of a slot."""
        rows, own = self._rows[slot], self.windows[window]
        timing = (window, slot, float(self.slot_times[slot]), self.slot_seconds)
        baselines = (rows, self._ends[0, rows], self._ends[1, rows], self._uvw[rows].astype(float))
        return [RowBlock(*timing, *baselines, own.freq_hz, own.width_hz, None)]

    def require_column(self, name: str) -> None:
        """Refuse a name that is not among the columns."""
        if name not in self.columns:
            raise InputError(f"There is no array {name!r}; there are {', '.join(self.columns)}.")

    def read(self, row_block: RowBlock, column: str, channels: slice = _ALL) -> C64:
        """A copy of some visibilities."""
        return np.ascontiguousarray(self.columns[column][row_block.rows, channels], np.complex64)

    def read_weights(self, row_block: RowBlock, channels: slice = _ALL) -> F32:
        """A copy of some weights."""
        return np.ascontiguousarray(self._weights[row_block.rows, channels], np.float32)

    def read_flags(self, row_block: RowBlock, channels: slice = _ALL) -> Bool:
        """A copy of some flags."""
        return np.ascontiguousarray(self._flags[row_block.rows, channels], np.bool_)

    def check_output(
        self, column: str, *, overwrite: bool, owner: str, protected: Sequence[str], kind: Kind
    ) -> None:
        """Refuse an output with the name of an input."""
        if column in self.columns:
            raise InputError(f"{column!r} names the output; call the model something else.")

    def create_output(
        self,
        column: str,
        *,
        overwrite: bool,
        owner: str,
        kind: Kind,
        fill: str | None,
        source: str | None,
        marked: Mapping[str, str],
    ) -> bool:
        """Add an array of zeros."""
        dtype = np.complex64 if kind == "visibility" else np.float32
        self.columns[column] = np.zeros(self._flags.shape, dtype)
        return False

    def create_flags(self, output_column: str, owner: str) -> bool:
        """Refuse, since the flags are the caller's."""
        raise InputError("Arrays are never changed, so leave out flag_unsolved.")

    def save_weights(self, output_column: str) -> None:
        """Refuse, since the weights are the caller's."""
        raise InputError("Arrays are never changed, so leave out update_weights.")

    def publish_flags(self, output_column: str) -> None:
        """There are none; see `create_flags`."""

    def publish_weights(self, output_column: str, weight_column: str) -> None:
        """There are none; see `save_weights`."""

    def write(
        self, row_block: RowBlock, column: str, values: NDArray[Any], channels: slice
    ) -> None:
        """Store values in an output."""
        self.columns[column][row_block.rows, channels] = values

    def flush(self) -> None:
        """Writes take effect at once."""

    def release_output(self, column: str) -> None:
        """Outputs have no owner."""

    def add_history(self, message: str, parameters: Sequence[str]) -> None:
        """The solutions' provenance is the only record."""


def _array(
    name: str,
    values: ArrayLike,
    kinds: str,
    shape: tuple[int, ...] | None = None,
    broadcast: bool = False,
) -> NDArray[Any]:
    """`values` without a copy, if their type is one of NumPy's `kinds` and they fit `shape`."""
    if np.ma.isMaskedArray(values):
        raise InputError(f"{name} is a masked array; give its data, and its mask as flags.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in kinds:
        wanted = "complex" if "c" in kinds else "real" if "f" in kinds else "whole"
        raise InputError(f"{name} has type {array.dtype}; give {wanted} numbers.")
    if shape is None or array.shape == shape:
        return array
    # Fewer axes than the data have could stand for rows as well as for channels.
    fits = array.ndim == len(shape) and all(
        n in (1, m) for n, m in zip(array.shape, shape, strict=True)
    )
    if broadcast and (fits or not array.ndim):
        return np.broadcast_to(array, shape)
    ones = ", or 1 along any axis" if broadcast else ""
    raise InputError(f"{name} has shape {array.shape}; give {shape}{ones}.")


def _finite(name: str, values: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    array = _array(name, values, "iuf", shape).astype(np.float64)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers.")
    return array


def _spacing(values: NDArray[np.float64]) -> float:
    """The usual step, or 1 for a lone value."""
    steps = np.sort(np.abs(np.diff(values)))
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else 1.0
