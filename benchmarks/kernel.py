"""The rate of the cost and gradient kernel on one core, beside NumPy and the core's peak."""

import time
from collections.abc import Callable

import numpy as np

from stochcal.arrays import C64, F32, LANES, Int
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import fma, load, splat, store
from stochcal.jones.layout import IDENTITY, BaselineLayout, Batch, aligned, summand_table
from stochcal.jones.student import cost_and_gradient

STATIONS, SLOTS, CHANNELS = 62, 10, 4  # one band of one interval
_FMA_PER_DIRECTION = 32  # four complex products for the model, and four for its gradient


def _best(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@kernel
def _spin(values: F32, turns: int) -> None:
    """Twelve independent chains of fused multiply-adds, which is all that a core can do."""
    x, y = load(values, (0,)), load(values, (1,))
    a, b, c, d = x + splat(1), x + splat(2), x + splat(3), x + splat(4)
    e, f, g, h = x + splat(5), x + splat(6), x + splat(7), x + splat(8)
    i, j, k, m = x + splat(9), x + splat(10), x + splat(11), x + splat(12)
    for _ in range(turns):
        a, b, c, d = fma(a, x, y), fma(b, x, y), fma(c, x, y), fma(d, x, y)
        e, f, g, h = fma(e, x, y), fma(f, x, y), fma(g, x, y), fma(h, x, y)
        i, j, k, m = fma(i, x, y), fma(j, x, y), fma(k, x, y), fma(m, x, y)
    store(values, (2,), a + b + c + d + e + f + g + h + i + j + k + m)


def _plain(data: C64, weights: F32, model: C64, jones: C64, p: Int, q: Int) -> tuple[float, C64]:
    """The same cost and gradient for unpolarised directions, as one would write it in NumPy."""
    pairs = (jones[:, p] @ jones[:, q].conj().swapaxes(-1, -2)).reshape(len(jones), -1, 4)
    r = model @ pairs.swapaxes(0, 1) - data  # (baseline, sample, correlation)
    a, b = 1 + weights * r.real**2 / 2, 1 + weights * r.imag**2 / 2
    pull = weights * (r.real / a + 1j * (r.imag / b))
    slopes = (model.conj().swapaxes(1, 2) @ pull).swapaxes(0, 1).reshape(len(jones), -1, 2, 2)
    gradient = np.zeros_like(jones)
    np.add.at(gradient, (slice(None), p), slopes @ jones[:, q])
    np.add.at(gradient, (slice(None), q), slopes.conj().swapaxes(-1, -2) @ jones[:, p])
    return float(np.log(a).sum() + np.log(b).sum()), gradient


def rates(directions: int) -> dict[str, float]:
    """Millions of visibilities a second, and the share of the peak that the model's FMAs take."""
    rng, layout = np.random.default_rng(0), BaselineLayout(STATIONS)
    p, q = np.triu_indices(STATIONS, 1)
    start = (SLOTS, layout.vectors, CHANNELS)
    batch = Batch(*(aligned((*start, *end, LANES)) for end in ((4, 2), (4,), (directions, 2))))
    for array in batch:
        array[...] = rng.random(array.shape)

    def normal(*shape: int) -> C64:
        return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]

    jones, samples = normal(directions, STATIONS, 2, 2), (len(p), SLOTS * CHANNELS)
    plain = (
        normal(*samples, 4),
        rng.random((*samples, 4), np.float32),
        normal(*samples, directions),
    )
    summands = summand_table(np.arange(directions), np.full(directions, IDENTITY))
    double, slope = jones.astype(complex), np.empty(jones.shape, complex)
    ours = _best(lambda: cost_and_gradient(batch, summands, 0, CHANNELS, 0.5, double, slope), 200)
    theirs = _best(lambda: _plain(*plain, jones, p, q), 10)
    turns, visibilities = 10**7, np.prod(samples)
    peak = 12 * LANES * turns / _best(lambda: _spin(np.full((3, LANES), 0.5, np.float32), turns), 5)
    return {
        "kernel_M_per_s": visibilities / ours / 1e6,
        "numpy_M_per_s": visibilities / theirs / 1e6,
        "ratio": theirs / ours,
        "peak_G_fma_per_s": peak / 1e9,
        "share_of_peak": visibilities * directions * _FMA_PER_DIRECTION / ours / peak,
    }
