"""Reading a sky, and its flux and model visibilities in plain arrays."""

import io
from pathlib import Path

import numpy as np

from stochcal.arrays import C64, F64, LANES, Int
from stochcal.config import SkySettings
from stochcal.sky.load import load_sky
from stochcal.sky.model import Components, Sky
from stochcal.sky.predict.predictor import Baselines, Predictor
from stochcal.sky.spectra import parameter_at


def read_sky(path: Path) -> Sky:
    """Read a sky model, with its own patches or tags as directions."""
    return load_sky(SkySettings(sky=path))


def stokes_at(components: Components, freq_hz: F64) -> F64:
    """I, Q, U and V in Jy, (component, channel, 4), at the frequencies (channel,)."""
    everything = np.arange(len(components.names))
    freq_hz = np.atleast_1d(np.asarray(freq_hz, dtype=np.float64))
    return np.stack([parameter_at(components, everything, k, freq_hz) for k in range(4)], axis=-1)


def predict_rows(
    predictor: Predictor,
    uvw: F64,
    antenna1: Int,
    antenna2: Int,
    time: float | F64,
    exposure: float | F64,
    freq_hz: F64,
    width_hz: F64,
) -> C64:
    """Each direction's coherency in Jy, (direction, row, channel, 2, 2).

    `uvw` is (row, 3) in metres, and the antennas are (row,). `time` (MJD s) and `exposure` (s) are
    (row,), or one number for all. A row whose uvw is not finite gives NaN.
    """
    uvw = np.asarray(uvw, dtype=np.float64)
    directions, products = predictor.summand_direction, predictor.summand_product
    result = np.zeros((len(set(directions.tolist())), len(uvw), len(freq_hz), 4), np.complex64)
    finite = np.isfinite(uvw).all(axis=1)
    stamps = np.stack([np.broadcast_to(x, len(uvw)) for x in (time, exposure)], axis=1)
    slots, slot = np.unique(stamps, axis=0, return_inverse=True)
    for index, (when, length) in enumerate(slots):
        rows = np.flatnonzero((slot == index) & finite)
        vectors = -(-len(rows) // LANES)
        padded = np.zeros((vectors * LANES, 3))
        padded[: len(rows)] = uvw[rows]
        stations = np.zeros((2, vectors * LANES), dtype=np.int32)
        stations[:, : len(rows)] = np.asarray(antenna1)[rows], np.asarray(antenna2)[rows]
        first, second = stations.reshape(2, vectors, LANES)
        packed = padded.reshape(vectors, LANES, 3).transpose(0, 2, 1)
        out = np.empty((vectors, len(freq_hz), len(directions), 2, LANES), dtype=np.float32)
        predictor.predict(Baselines(packed, first, second, when, length), freq_hz, width_hz, out)
        for summand, (direction, product) in enumerate(zip(directions, products, strict=True)):
            values = np.ascontiguousarray(out[:, :, summand].transpose(0, 3, 1, 2)).view(
                np.complex64
            )
            values = values.reshape(vectors * LANES, len(freq_hz))[: len(rows)]
            for element in (0, 3) if product < 0 else (product,):
                result[direction, rows, :, element] = values
    result[:, ~finite] = np.nan
    return result.reshape(*result.shape[:3], 2, 2)


def fits_catalogue(columns, units=(), **header) -> bytes:
    """A FITS file of one table."""
    from astropy.io import fits

    table = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns)))
    for name in units:
        table.columns[name].unit = units[name]
    table.header.update(header)
    table.writeto(file := io.BytesIO())
    return file.getvalue()
