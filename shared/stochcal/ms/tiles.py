"""Reading the usual kind of tiled column straight from its file.

casacore serves one thread at a time, and holds the GIL while it does. Here any number of threads
read at once. Nothing is ever written this way.

The file is a sequence of equal tiles, with those of one range of rows next to each other. A tile
holds (row, channel, correlation) values in the table's byte order. Booleans are bits, the lowest
first, padded to a whole byte for each tile.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.ms.cells import Cells, rows_per_call
from stochcal.ms.tables import Table, manager_files, managers, parts_of

_LEAST_TILE_ROWS = 32  # Where each tile is a read of its own, casacore is quicker for smaller ones.


@dataclass(frozen=True)
class Tiles:
    """Where the cells of one column are."""

    file: Path
    dtype: np.dtype[Any]  # as stored
    cell: tuple[int, int]  # channels, correlations
    tile_rows: int
    tile_channels: int
    tile_bytes: int

    def read(self, first_row: int, channels: range, out: NDArray[Any]) -> None:
        """Fill C-contiguous `out` (row, channel, correlation) from consecutive rows.

        `channels` has a step of 1. Raises OSError if the file is unreadable or short.
        """
        across = -(-self.cell[0] // self.tile_channels)
        most, done = rows_per_call(self.cell), 0
        with self.file.open("rb", buffering=0) as file:
            while done < len(out) and channels:
                layer, row = divmod(first_row + done, self.tile_rows)
                rows = out[done : done + min(most, self.tile_rows - row)]
                for tile in range(channels[0] // self.tile_channels, across):
                    low = tile * self.tile_channels
                    start, stop = (
                        max(low, channels.start),
                        min(low + self.tile_channels, channels.stop),
                    )
                    if start < stop:
                        target = rows[:, start - channels.start : stop - channels.start]
                        at = (layer * across + tile) * self.tile_bytes
                        self._copy(file.fileno(), at, row, slice(start - low, stop - low), target)
                done += len(rows)

    def _copy(self, file: int, at: int, row: int, channels: slice, out: NDArray[Any]) -> None:
        """Fill `out` from the tile at byte `at`, starting at its `row`."""
        shape, per_row = (
            (len(out), self.tile_channels, self.cell[1]),
            self.tile_channels * self.cell[1],
        )
        if self.dtype == np.bool_:
            byte, bit = divmod(row * per_row, 8)
            end = bit + len(out) * per_row
            bits = _fill(np.empty(-(-end // 8), np.uint8), file, at + byte)
            values = np.unpackbits(bits, bitorder="little")[bit:end].view(bool).reshape(shape)
        else:
            straight = out.shape == shape and out.dtype == self.dtype and out.flags.c_contiguous
            values = out if straight else np.empty(shape, self.dtype)
            _fill(values, file, at + row * per_row * self.dtype.itemsize)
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
    files = [file for file in manager_files(path, manager) if "_TSM" in file.name]
    # One entry in the index of rows means that they are stored in their own order.
    counts = (len(manager["COLUMNS"]), len(cubes), len(files), manager["SPEC"].get("IndexSize", 1))
    if counts != (1, 1, 1, 1) or len(cubes[0]["CubeShape"]) != 3 or parts_of(path, table):
        return None
    correlations, channels, rows = map(int, cubes[0]["CubeShape"])
    tile_correlations, tile_channels, tile_rows = map(int, cubes[0]["TileShape"])
    cells = Cells(table, column)
    dtype = cells.dtype.newbyteorder(">" if table.endianformat() == "big" else "<")
    bits = (
        correlations * tile_channels * tile_rows * (1 if dtype == np.bool_ else 8 * dtype.itemsize)
    )
    tile_bytes = -(-bits // 8)
    size = -(-rows // tile_rows) * -(-channels // tile_channels) * tile_bytes
    stated = (rows, tile_correlations, cubes[0]["BucketSize"], files[0].stat().st_size)
    if stated != (table.nrows(), correlations, tile_bytes, size):
        return None
    if tile_channels >= channels and bits % 8 == 0:  # Tiles join up, as if they were one.
        tile_rows, tile_bytes = rows, size
    elif tile_rows < _LEAST_TILE_ROWS:
        return None
    tiles = Tiles(files[0], dtype, (channels, correlations), tile_rows, tile_channels, tile_bytes)
    return tiles if _agrees(tiles, cells, rows - 1) else None


def _agrees(tiles: Tiles, cells: Cells, row: int) -> bool:
    theirs = cells.get(np.array([row]), tiles.cell)
    ours = np.empty_like(theirs)
    tiles.read(row, range(tiles.cell[0]), ours)
    return ours.tobytes() == theirs.tobytes()


def _fill(array: NDArray[Any], file: int, offset: int) -> NDArray[Any]:
    rest = array.reshape(-1).view(np.uint8)
    while len(rest):
        if not (count := os.preadv(file, [rest.data], offset)):
            raise OSError("its file ends early")
        rest, offset = rest[count:], offset + count
    return array
