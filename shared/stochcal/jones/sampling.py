"""Drawing a sample of a mini-batch's residuals, from which its noise is estimated."""

from functools import partial
from typing import NamedTuple

import numpy as np

from stochcal.arrays import F32, F64, LANES, Int
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import borrowed, load, take
from stochcal.config.tuning import NOISE
from stochcal.jones.layout import Batch
from stochcal.jones.noise import Noise, exact_share, station_weights, variance, worst_variance
from stochcal.jones.planes import add_product, ends_of, expand_hands, put, stride_of, zeros
from stochcal.jones.sums import new_matrices
from stochcal.util.thread_pool import Pool


class _Sample(NamedTuple):
    squares: F32  # (band, 4, room) w r² of real and imaginary parts
    counts: Int  # (band, 4) how many of them are filled
    level: F64  # (band,) Σ log of a visibility's mean w data²
    powers: F64  # (band, 2) Σ w |r|² and Σ w |data|²
    visited: F64  # (band,) the share of the data that was looked at
    logs: F64  # (band, station, 2) Σ log of a visibility's w |r|², and how many


@kernel
def _draw(
    batch: Batch,
    summands: Int,
    hands: int,
    planes: F32,
    stations: int,
    edges: Int,
    sample: _Sample,
    queue: Int,
) -> None:
    """Sample the queued bands' visibilities, evenly over baselines, slots and channels."""
    pairs, model = new_matrices(len(summands)), new_matrices(1)
    batch, summands, planes, sample = borrowed((batch, summands, planes, sample))
    skip, room = stride_of(stations), sample.squares.shape[2] - 2 * LANES
    vectors = batch.data.shape[1] - skip
    while True:
        band = take(queue)
        if band < 0:
            return
        width = edges[band + 1] - edges[band]
        items, fullest = vectors * width * len(batch.data), 0
        for turn in range(items):
            item = turn * 2654435761 % items  # a prime, so that every item comes once
            v, rest = skip + item % vectors, item // vectors
            s, c = rest // width, edges[band] + rest % width
            p, q = ends_of(v, stations)
            expand_hands(planes[band], summands, p, q, pairs, hands)
            m = zeros()
            for t in range(len(summands)):
                m = add_product(pairs, t, load(batch.model, (s, v, c, t)), m, hands)
            put(model, 0, m)
            for lane in range(LANES):
                misfit = power = 0.0
                for a in range(4):
                    w, at = batch.weights[s, v, c, a, lane], sample.counts[band, a]
                    for half in range(2 if w > 0 else 0):
                        value = batch.data[s, v, c, a, half, lane]
                        error = value - model[0, a, half, lane]
                        square = w * (error * error)
                        sample.squares[band, a, at + half] = square
                        sample.counts[band, a] += 1
                        misfit, power = misfit + square, power + w * (value * value)
                        fullest = max(fullest, at + 2)
                sample.powers[band, 0] += misfit
                sample.powers[band, 1] += power
                if misfit > 0 and power > 0:
                    logarithm = np.log(misfit)
                    sample.level[band] += np.log(power / 8)
                    for station in (p + lane, (q + lane) % stations):
                        sample.logs[band, station, 0] += logarithm
                        sample.logs[band, station, 1] += 1
            sample.visited[band] = (turn + 1) / items
            if fullest > room:
                break


def measure(
    batch: Batch,
    summands: Int,
    hands: int,
    planes: F32,
    stations: int,
    edges: Int,
    size: int,
    pool: Pool,
) -> Noise:
    """The noise under the gains in `planes` (band, ...), for bands with these channel `edges`.

    Each station has `size` real parameters in a band.
    """
    bands, room = len(planes), max(NOISE.sample_size, NOISE.sample_size_per_station * stations)
    sample = _Sample(
        squares=np.full((bands, 4, room), np.inf, np.float32),
        counts=np.zeros((bands, 4), np.int64),
        level=np.zeros(bands),
        powers=np.zeros((bands, 2)),
        visited=np.ones(bands),
        logs=np.zeros((bands, stations, 2)),
    )
    pool.share(partial(_draw, batch, summands, hands, planes, stations, edges, sample), 0, bands)
    log_power, counts = sample.logs[..., 0], sample.logs[..., 1]
    present, visibilities = (counts > 0).sum(1).astype(float), counts.sum(1) / 2
    data_power = np.exp(sample.level / np.maximum(visibilities, 1))
    fitted = size * present * sample.visited / np.maximum(sample.counts.sum(1), 1)
    exact = exact_share(present, visibilities / sample.visited)
    usual = variance(sample.squares, sample.counts, data_power, fitted, exact)
    worst = worst_variance(usual, log_power, counts)
    left, given = sample.powers.T
    power_left = left / np.where(given > 0, given, np.inf)
    return Noise(usual, worst, station_weights(log_power, counts), power_left)
