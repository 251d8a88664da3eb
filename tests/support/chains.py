"""Small observations under a known chain of terms, made with plain NumPy."""

import numpy as np

import stochcal

LIGHT = 299_792_458.0
START = 5e9  # MJD s


def normal(rng, *shape):
    """Complex values of unit power."""
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def jones_of(kind, values, freq_hz, feeds="linear"):
    """(..., channel, direction, station, 2, 2) from values that end in an axis of elements."""
    f, eye = freq_hz[:, None, None, None], np.eye(2)
    values = values * np.ones_like(f)
    if kind == "full":
        return values.reshape(*values.shape[:-1], 2, 2)
    if kind in ("rotation", "faraday"):
        angle = values * (LIGHT / f) ** 2 if kind == "faraday" else values
        if feeds == "circular":
            return np.exp(1j * angle * [1, -1])[..., None] * eye
        return np.cos(angle)[..., None] * eye + np.sin(angle)[..., None] * [[0, -1], [1, 0]]
    kind = kind.removeprefix("diagonal-") if kind.endswith("delay") else kind
    phase = {"delay": 2 * np.pi * f, "tec": -8.44797245e9 / f}.get(kind, 1)
    is_phase = kind in ("delay", "tec") or kind.endswith("-phase")
    return (np.exp(1j * phase * values) if is_phase else values)[..., None] * eye


class Field:
    """Point sources, each a direction, seen by a random array."""

    def __init__(self, seed, stations=12, slots=12, channels=16, directions=2, feeds="linear"):
        self.rng, self.feeds = np.random.default_rng(seed), feeds
        self.shape = slots, channels, directions, stations
        self.freq_hz = 120e6 + 48e6 / channels * (np.arange(channels) + 0.5)
        self.p, self.q = np.triu_indices(stations, 1)
        delays = 2e-7 * self.rng.standard_normal((directions, stations, 1))
        turns = (delays[:, self.p] - delays[:, self.q]) * self.freq_hz
        flux = 3 / (1 + np.arange(directions))[:, None, None]
        self.coherency = flux * np.exp(2j * np.pi * turns)  # (direction, baseline, channel)

    def draw(self, elements=1, *, time=False, freq=False, common=False):
        """Standard normal values (time, freq, direction, station, element)."""
        slots, channels, directions, stations = self.shape
        lengths = slots if time else 1, channels if freq else 1, 1 if common else directions
        return self.rng.standard_normal((*lengths, stations, elements))

    def drift(self, *, common=False):
        """Values of about unit size that wander smoothly through time."""
        time = np.linspace(0, 1, self.shape[0])[:, None, None, None, None]
        return sum(
            self.draw(common=common) * np.sin(np.pi * n * time + 6 * self.draw(common=common)) / n
            for n in (1, 2)
        )

    def observe(self, chain, noise=0.05):
        """Make the data under a chain of (kind, values), the one nearest the receiver first."""
        jones = np.broadcast_to(np.eye(2), (*self.shape, 2, 2))
        for kind, values in chain:
            jones = jones @ jones_of(kind, values, self.freq_hz, self.feeds)
        pairs = jones[:, :, :, self.p] @ jones[:, :, :, self.q].conj().swapaxes(-1, -2)
        signal = np.einsum("kbc,tckbij->tbcij", self.coherency, pairs)
        self.signal = signal.reshape(-1, self.shape[1], 4)
        self.data = self.signal + noise * normal(self.rng, *self.signal.shape)
        self.flags = np.zeros(self.data.shape, bool)
        self.antenna1, self.antenna2 = (np.tile(end, self.shape[0]) for end in (self.p, self.q))
        self.slot = np.repeat(np.arange(self.shape[0]), len(self.p))
        return self

    def solve(self, *terms, **options):
        """Calibrate, and return the error of what was subtracted, in dB."""
        models = np.tile(self.coherency, (1, self.shape[0], 1))[..., None] * [1, 0, 0, 1]
        self.result = stochcal.solve(
            self.data,
            {f"source{k}": model for k, model in enumerate(models)},
            antenna1=self.antenna1,
            antenna2=self.antenna2,
            time=START + 8.0 * self.slot,
            freq_hz=self.freq_hz,
            flags=self.flags,
            feeds=self.feeds,
            term=terms,
            **{"threads": 1, **options},
        )
        return self.error_db(~self.flags.any(-1))

    def error_db(self, where):
        error = (self.data - self.result.output - self.signal)[where]
        return 10 * np.log10((np.abs(error) ** 2).sum() / (np.abs(self.signal[where]) ** 2).sum())

    def noise_db(self, parameters, noise=0.05):
        """The error that fitting so many real parameters by least squares leaves."""
        return 10 * np.log10(parameters * noise**2 / 2 / (np.abs(self.signal) ** 2).sum())
