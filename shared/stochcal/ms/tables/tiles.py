"""The usual kind of tiled column, straight from its file.

casacore serves one thread at a time, and holds the GIL while it does. Here any number of threads
work at once. casacore still makes every file and keeps every header.

The file is a sequence of equal tiles, with those of one range of rows next to each other. A tile
holds (row, channel, correlation) values in the table's byte order. Booleans are bits, the lowest
first, padded to a whole byte for each tile.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import Int
from stochcal.ms.tables.cells import Cells, as_slice, rows_per_call
from stochcal.ms.tables.opening import Table, manager_files, managers, parts_of
from stochcal.ms.tables.scan import run_starts

_LEAST_TILE_ROWS = 32  # Where each tile is a read of its own, casacore is quicker for smaller ones.


@dataclass(frozen=True)
class Tiles:
    """Where the cells of one column are. Its methods raise OSError if the file fails them."""

    file: Path
    dtype: np.dtype[Any]  # as stored
    cell: tuple[int, int]  # channels, correlations
    tile_rows: int
    tile_channels: int
    tile_bytes: int

    @property
    def is_plain(self) -> bool:
        """Whether the file is simply a (row, channel, correlation) array."""
        return self.tile_channels == self.cell[0] and self.dtype != np.bool_

    def read(self, rows: Int, channels: range, out: NDArray[Any]) -> None:
        """Fill `out` (row, channel, correlation) from ascending rows."""
        with self.file.open("rb", buffering=0) as file:
            for first, part in self._runs(rows):
                if channels.step == 1:
                    self._read_run(file.fileno(), first, channels, out[part])
                else:
                    out[part] = self._whole(file.fileno(), first, part)[:, as_slice(channels)]

    def write(self, rows: Int, channels: range, values: NDArray[Any]) -> None:
        """Store `values` (row, channel, correlation) in ascending rows of a plain file."""
        with self.file.open("r+b", buffering=0) as file:
            for first, part in self._runs(rows):
                if channels == range(self.cell[0]):
                    cells = np.ascontiguousarray(values[part], self.dtype)
                else:
                    cells = self._whole(file.fileno(), first, part)
                    cells[:, as_slice(channels)] = values[part]
                _transfer(os.pwritev, cells, file.fileno(), first * cells[0].nbytes)

    def _runs(self, rows: Int) -> Iterator[tuple[int, slice]]:
        """Bounded runs of consecutive rows: the first row of each, and its part of `rows`."""
        starts = run_starts(rows - np.arange(len(rows))).tolist()
        for start, stop in pairwise([*starts, len(rows)]):
            while start < stop:
                first = int(rows[start])
                most = min(rows_per_call(self.cell), self.tile_rows - first % self.tile_rows)
                yield first, slice(start, min(start + most, stop))
                start += most

    def _whole(self, file: int, first: int, part: slice) -> NDArray[Any]:
        cells = np.empty((part.stop - part.start, *self.cell), self.dtype)
        self._read_run(file, first, range(self.cell[0]), cells)
        return cells

    def _read_run(self, file: int, first: int, channels: range, out: NDArray[Any]) -> None:
        layer, row = divmod(first, self.tile_rows)
        lows = range(0, self.cell[0], self.tile_channels)
        for tile, low in enumerate(lows, layer * len(lows)):
            start, stop = max(low, channels.start), min(low + self.tile_channels, channels.stop)
            if start < stop:
                target = out[:, start - channels.start : stop - channels.start]
                self._read_tile(file, tile, row, slice(start - low, stop - low), target)

    def _read_tile(
        self, file: int, tile: int, row: int, channels: slice, out: NDArray[Any]
    ) -> None:
        shape = (len(out), self.tile_channels, self.cell[1])
        at, per_row = tile * self.tile_bytes, shape[1] * shape[2]
        if self.dtype == np.bool_:
            byte, bit = divmod(row * per_row, 8)
            end = bit + len(out) * per_row
            bits = np.empty(-(-end // 8), np.uint8)
            _transfer(os.preadv, bits, file, at + byte)
            values = np.unpackbits(bits, bitorder="little")[bit:end].view(bool).reshape(shape)
        else:
            straight = out.shape == shape and out.dtype == self.dtype and out.flags.c_contiguous
            values = out if straight else np.empty(shape, self.dtype)
            _transfer(os.preadv, values, file, at + row * per_row * self.dtype.itemsize)
        if values is not out:
            with np.errstate(over="ignore"):
                out[...] = values[:, channels]


def find_tiles(path: Path, table: Table, column: str) -> Tiles | None:
    """The tiles of a column, or None unless it is certainly stored as this module expects.

    The caller holds `CASACORE`.
    """
    manager = managers(table).get(column)
    if manager is None or manager["TYPE"] not in ("TiledColumnStMan", "TiledShapeStMan"):
        return None
    cubes = list(manager["SPEC"].get("HYPERCUBES", {}).values())
    files = [file for file in manager_files(path.resolve(), manager) if "_TSM" in file.name]
    # One entry in the index of rows means that they are stored in their own order.
    counts = (len(manager["COLUMNS"]), len(cubes), len(files), manager["SPEC"].get("IndexSize", 1))
    if counts != (1, 1, 1, 1) or len(cubes[0]["CubeShape"]) != 3 or parts_of(path, table):
        return None
    correlations, channels, rows = map(int, cubes[0]["CubeShape"])
    tile_correlations, tile_channels, tile_rows = map(int, cubes[0]["TileShape"])
    cells = Cells(table, column)
    dtype = cells.dtype.newbyteorder(">" if table.endianformat() == "big" else "<")
    bits = correlations * tile_channels * tile_rows
    bits *= 1 if dtype == np.bool_ else 8 * dtype.itemsize
    tile_bytes = -(-bits // 8)
    size = -(-rows // tile_rows) * -(-channels // tile_channels) * tile_bytes
    stated = (rows, tile_correlations, cubes[0]["BucketSize"], files[0].stat().st_size)
    if stated != (table.nrows(), correlations, tile_bytes, size) or size == tile_bytes:
        return None
    if tile_channels >= channels and bits % 8 == 0:  # Tiles join up, as if they were one.
        tile_rows, tile_bytes = rows, size
    elif tile_rows < _LEAST_TILE_ROWS:
        return None
    tiles = Tiles(files[0], dtype, (channels, correlations), tile_rows, tile_channels, tile_bytes)
    return tiles if reconcile(tiles, table, column) else None


def reconcile(tiles: Tiles, table: Table, column: str) -> bool:
    """Whether casacore finds the same in the first and last rows. The caller holds `CASACORE`.

    casacore keeps the tiles of the last row that it read. This makes it write them out if they
    have changed, and read them anew, which is why a column of one tile is left to casacore.
    """
    cells, rows = Cells(table, column), np.array([0, table.nrows() - 1])
    cells.get(rows[1:], tiles.cell)  # in case the first row's are the ones kept
    theirs = np.concatenate([cells.get(row, tiles.cell) for row in rows[:, None]])
    ours = np.empty_like(theirs)
    tiles.read(rows, range(tiles.cell[0]), ours)
    return ours.tobytes() == theirs.tobytes()


def _transfer(move: Any, array: NDArray[Any], file: int, offset: int) -> None:
    """Read or write the whole of a C-contiguous array, with `os.preadv` or `os.pwritev`."""
    rest = array.reshape(-1).view(np.uint8)
    while len(rest):
        if not (count := move(file, [rest.data], offset)):
            raise OSError("its file ends early")
        rest, offset = rest[count:], offset + count
