"""The noise scale of each channel, from the residuals of a few slots."""

import numpy as np

from stochcal.arrays import F32, F64, Int
from stochcal.config.tuning import NOISE
from stochcal.jones.noise import exact_share

_LEAST_SAMPLES = 200  # in a group of channels; their median is then good to a tenth


def channel_variance(squares: F32, data_power: float, stations: int) -> F64:
    """σ² (channel, 4) from w |r|² (channel, 4, sample), which is NaN where there is no sample.

    Neighbouring channels are taken together until they have enough samples. As in `jones.noise`,
    the quantile is above the median by half the share that the gains can fit at will.
    """
    channels, counts = len(squares), np.isfinite(squares).sum(2)
    if not counts.any():
        return np.full((channels, 4), np.nan)
    usual = counts[counts > 0].mean()
    width = int(min(channels, np.ceil(_LEAST_SAMPLES / usual)))
    padded = np.pad(squares, ((0, -channels % width), (0, 0), (0, 0)), constant_values=np.nan)
    grouped = np.sort(
        np.moveaxis(padded.reshape(-1, width, 4, squares.shape[2]), 1, 2).reshape(
            -1, 4, width * squares.shape[2]
        )
    )
    counts = np.isfinite(grouped).sum(2)
    fitted = float(exact_share(np.array(stations), np.array(np.inf)))
    level = (1 + min(fitted, NOISE.most_fitted_share)) / 2
    found = np.take_along_axis(grouped, (counts * level).astype(int)[..., None], 2)[..., 0]
    # w |r|² / (2 σ²) is exponentially distributed.
    variance = np.where(counts > 0, found / (-2 * np.log(1 - level)), np.nan).astype(float)
    # Slots that were not looked at may have data where these have none.
    typical = np.nanmedian(np.where(counts.any(0), variance, np.nanmax(variance)), axis=0)
    variance = np.where(counts > 0, variance, typical)
    floor = NOISE.least_variance_share * variance.max(1, keepdims=True)
    variance = np.maximum(np.maximum(variance, floor), NOISE.rounding_power * data_power)
    return np.repeat(variance, width, axis=0)[:channels]


def worst_station(squares: F32, p: Int, q: Int) -> float:
    """The largest of the stations' typical w |r|² (channel, 4, ..., baseline), over the median."""
    used = np.isfinite(squares) & (squares > 0)
    others = tuple(range(squares.ndim - 1))
    logs, counts = np.log(np.where(used, squares, 1)).sum(others, float), used.sum(others)
    ends = np.concatenate([p, q])
    total, count = (np.bincount(ends, np.tile(sums, 2)) for sums in (logs, counts))
    means = total[count > 0] / count[count > 0]
    return float(np.exp(means.max() - np.median(means))) if len(means) else 1.0
