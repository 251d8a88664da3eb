"""Why a Measurement Set holds nothing to solve."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from stochcal.arrays import C64, F32, Bool, Int
from stochcal.ms.cells import rows_per_call
from stochcal.ms.layout import Sheet, Window


class _Readable(Protocol):
    windows: tuple[Window, ...]
    weight_column: str | None

    def slots_of(self, window: int) -> Int: ...
    def sheets(self, window: int, slot: int) -> list[Sheet]: ...
    def read(self, sheet: Sheet, column: str) -> C64: ...
    def read_weights(self, sheet: Sheet) -> F32: ...
    def read_flags(self, sheet: Sheet) -> Bool: ...


def why_unusable(ms: _Readable, column: str) -> str | None:
    """The cause and remedy if no visibility is usable. Reading stops at the first that is."""
    causes = (
        "every cross-correlation is flagged. Check FLAG and FLAG_ROW",
        f"{ms.weight_column} is zero, negative or not finite wherever the data are unflagged. "
        "Name another column with --weight-column, or 'none' for equal weights",
        f"{column} is zero or not finite wherever it is unflagged. Name another --data-column",
        "UVW is not finite wherever the data are usable. Recompute it",
    )
    furthest = 0
    for sheet in _pieces(ms):
        left = np.ones((1, 1, 1), bool)
        for passed, test in enumerate(_tests(ms, sheet, column), start=1):
            left = left & test
            if not left.any():
                break
            furthest = max(furthest, passed)
        if furthest == len(causes):
            return None
    return causes[furthest]


def _tests(ms: _Readable, sheet: Sheet, column: str) -> Iterator[Bool]:
    yield ~ms.read_flags(sheet) & (sheet.antenna1 != sheet.antenna2)[:, None, None]
    weights = ms.read_weights(sheet)
    yield np.isfinite(weights) & (weights > 0)
    data = ms.read(sheet, column)
    yield np.isfinite(data) & (data != 0)
    yield np.reshape(np.isfinite(sheet.uvw).all(axis=1), (-1, 1, 1))


def _pieces(ms: _Readable) -> Iterator[Sheet]:
    for window in range(len(ms.windows)):
        for slot in ms.slots_of(window).tolist():
            for sheet in ms.sheets(window, slot):
                most = rows_per_call((len(sheet.freq_hz), 16))
                for start in range(0, len(sheet.rows), most):
                    yield sheet.part(slice(start, start + most))
