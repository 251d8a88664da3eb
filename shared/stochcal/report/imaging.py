"""Dirty images, gridded by ducc0 a batch at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochcal.arrays import C128, F64, LIGHT_SPEED
from stochcal.config import DataSettings, ResourceSettings
from stochcal.config.resources import thread_count
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.ms.dataset import MeasurementSet
from stochcal.report.extra import require_extra
from stochcal.report.stream import DataBlock, data_blocks

RaDec = tuple[float, float]

_BATCH = 1 << 19  # visibilities


def frame(ra: float, dec: float) -> F64:
    """(3, 3) whose rows point east, north and towards a position."""
    sin_ra, cos_ra, sin_dec, cos_dec = np.sin(ra), np.cos(ra), np.sin(dec), np.cos(dec)
    return np.array(
        [
            [-sin_ra, cos_ra, 0],
            [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
            [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
        ]
    )


def cosines(centre: RaDec, ra: float, dec: float) -> F64:
    """(3,) l, m and n of a position. n is negative on the far side of the sky."""
    return np.asarray(frame(*centre) @ frame(ra, dec)[2])


@dataclass(frozen=True, eq=False)
class DirtyImage:
    """Total intensity with natural weights, in the SIN projection."""

    values: F64
    """(row, column) in the data's unit per beam. As in FITS, rows run north and columns west."""
    pixel_rad: float
    centre: RaDec
    """J2000 radians of the pixel whose row and column are both half the image's size."""

    def pixel_of(self, ra: float, dec: float) -> tuple[float, float]:
        """The row and column of a position in radians; NaN on the far side of the sky."""
        east, north, ahead = cosines(self.centre, ra, dec).tolist()
        if not ahead > 0:
            return math.nan, math.nan
        middle = len(self.values) // 2
        return middle + north / self.pixel_rad, middle - east / self.pixel_rad

    @property
    def peak(self) -> float:
        """The largest magnitude."""
        return float(np.abs(self.values).max())

    @property
    def noise(self) -> float:
        """The standard deviation, from the median absolute deviation."""
        return float(1.4826 * np.median(np.abs(self.values - np.median(self.values))))


class Imager:
    """Sums blocks, of any phase centre, into one image for each of their columns."""

    def __init__(self, centre: RaDec, pixels: int, pixel_rad: float, columns: int = 1) -> None:
        if pixels < 32 or pixels % 2:
            raise SettingsError(f"An image needs an even size of 32 pixels or more, not {pixels}.")
        if not 0 < pixel_rad * pixels < 1.4:
            raise SettingsError(
                f"{pixels} pixels of {pixel_rad:g} rad do not fit the sky. Keep the image's side "
                "above 0 and below 1.4 rad."
            )
        self._centre, self._pixel_rad = centre, pixel_rad
        self._sums, self._weight = np.zeros((columns, pixels, pixels)), 0.0
        self._threads = thread_count(ResourceSettings())

    def add(
        self, batch: Sequence[DataBlock], phase_centre: RaDec, longest: float = math.inf
    ) -> None:
        """Grid blocks that share their channels, on baselines up to `longest` wavelengths."""
        from ducc0.wgridder import vis2dirty

        freq_hz = batch[0].row_block.freq_hz
        weights = np.concatenate([p.weights * (p.wavelengths <= longest) for p in batch])
        rows = weights.any(axis=1)
        if not rows.any():
            return
        weights, order = weights[rows], np.argsort(freq_hz)
        stored = np.concatenate([block.row_block.uvw for block in batch])[rows]
        uvw = stored @ frame(*phase_centre) @ frame(*self._centre).T
        total = float(weights.sum())
        factor: F64 | C128 = weights / total
        if phase_centre != self._centre:
            turns = np.outer(stored[:, 2] - uvw[:, 2], freq_hz / LIGHT_SPEED)
            angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
            factor = factor * (np.cos(angle) + 1j * np.sin(angle))
        for column, image in enumerate(self._sums):
            values = np.concatenate([block.values[column] for block in batch])[rows] * factor
            # ducc0 sums V exp(2πi (ux + vy − w (n − 1))); with v negated, x is −l and y is m.
            dirty = vis2dirty(
                uvw=uvw * [1, -1, 1],
                freq=freq_hz[order],
                vis=np.ascontiguousarray(values[:, order], np.complex64),
                npix_x=len(image),
                npix_y=len(image),
                pixsize_x=self._pixel_rad,
                pixsize_y=self._pixel_rad,
                epsilon=1e-4,
                do_wgridding=True,
                divide_by_n=False,
                double_precision_accumulation=True,
                nthreads=self._threads,
            )
            image += total * dirty.T.astype(np.float64)
        self._weight += total

    def images(self) -> list[DirtyImage]:
        """One for each column; none if there were no usable data."""
        sums = self._sums if self._weight else ()
        return [DirtyImage(counts / self._weight, self._pixel_rad, self._centre) for counts in sums]


def batches(stream: Iterable[DataBlock]) -> Iterator[list[DataBlock]]:
    """Gather blocks that share their channels, since each gridding costs several FFTs."""
    waiting: dict[bytes, list[DataBlock]] = {}
    size = 0
    for block in stream:
        waiting.setdefault(block.row_block.freq_hz.tobytes(), []).append(block)
        size += block.weights.size + 4 * len(block.weights) + 100  # with what its row block holds
        if size >= _BATCH:
            yield from waiting.values()
            waiting, size = {}, 0
    yield from waiting.values()


def dirty_image(
    paths: Sequence[Path | str],
    column: str,
    *,
    pixel_rad: float,
    pixels: int = 512,
    centre: RaDec | None = None,
    slots: slice = slice(None),
    settings: DataSettings | None = None,
) -> DirtyImage:
    """Image every unflagged cross-correlation of a column, in bounded memory.

    A point source's pixel holds its flux. `centre` is J2000 radians, by default the first set's
    phase centre. `slots` counts from each set's first. `settings` choose the field and weights.
    """
    require_extra("ducc0")
    reading = (settings or DataSettings()).model_copy(update={"data_column": column})
    imager = None
    for path in [paths] if isinstance(paths, str | Path) else paths:
        with MeasurementSet(Path(path), reading) as ms:
            if centre or imager:
                ms.require_fixed_centre()
            imager = imager or Imager(centre or ms.phase_centre, pixels, pixel_rad)
            chosen = np.arange(len(ms.slot_times))[slots]
            for window in range(len(ms.windows)):
                for batch in batches(data_blocks(ms, window, chosen, [column])):
                    imager.add(batch, ms.phase_centre)
    if imager is None or not (images := imager.images()):
        raise MeasurementSetError(
            f"There is nothing to image: {column} has no unflagged, finite cross-correlation with "
            "a weight in these sets and slots."
        )
    return images[0]
