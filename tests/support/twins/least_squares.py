"""Small calibrators, and a plain least-squares fit to compare the robust solver with."""

from dataclasses import dataclass

import numpy as np

import stochcal
from support.twins.kernel import normal


def hermitian(matrices):
    return matrices.conj().swapaxes(-1, -2)


@dataclass
class Calibrator:
    """Point sources of 1, 1/2, ... Jy, whose gains are unrelated from band to band."""

    seed: int
    stations: int = 6
    slots: int = 1
    band_channels: int = 4
    bands: int = 12
    directions: int = 1
    gains: str = "full"
    leakage: float = 0.02
    noise: float = 1e-3
    cross_hands: float = 1.0  # their noise, over that of the parallel hands
    closure: float = 0.0  # baseline errors, which no gain can follow
    flagged: float = 0.0
    interference: float = 0.0  # the share of visibilities that get 30 Jy of it, unflagged
    jumped: int = 0  # stations that had other gains in an interval before this one

    def __post_init__(self):
        rng, channels = np.random.default_rng(self.seed), self.bands * self.band_channels
        self.p, self.q = (np.tile(end, self.slots) for end in np.triu_indices(self.stations, 1))
        pairs = len(self.p) // self.slots
        self.time = np.repeat(np.arange(self.slots), pairs)
        k = np.arange(self.directions)[:, None, None]
        turns = rng.random((self.directions, len(self.p), channels)) * (k > 0)
        self.coherency = np.exp(2j * np.pi * turns) / (1 + k)  # (direction, row, channel)
        self.jones, other = self._draw_gains(rng), self._draw_gains(rng)
        errors = 1 + self.closure * np.tile(_unit(rng, pairs, 1, 2, 2), (self.slots, 1, 1, 1))
        levels = self.noise * np.where(np.eye(2), 1, self.cross_hands)
        self.signal = self.model(self.jones) * errors
        self.data = self.signal + levels * _unit(rng, *self.signal.shape)
        self.flags = rng.random((len(self.p), channels)) < self.flagged
        self.hit = rng.random(self.flags.shape) < self.interference
        self.data += 30 * self.hit[..., None, None] * _unit(rng, *self.signal.shape)
        other[:, :, self.jumped :] = self.jones[:, :, self.jumped :]
        self.earlier = self.model(other) * errors + levels * _unit(rng, *self.signal.shape)

    def _draw_gains(self, rng):
        shape = (self.directions, self.bands, self.stations, 1 if "scalar" in self.gains else 2)
        spread = 0 if "phase" in self.gains else 0.3
        diagonal = np.exp(spread * rng.standard_normal(shape) + 2j * np.pi * rng.random(shape))
        leakage = self.leakage * _unit(rng, *shape[:3], 2, 2) * (self.gains == "full")
        return diagonal[..., None] * (np.eye(2) + leakage)

    def model(self, jones):
        """(row, channel, 2, 2) from gains (direction, band, station, 2, 2)."""
        each = np.repeat(
            jones[:, :, self.p] @ hermitian(jones[:, :, self.q]), self.band_channels, 1
        )
        return np.einsum("krc,kcrij->rcij", self.coherency, each)

    def _by_pair(self, values):
        """Sums (band, station, station, ...) of values (row, channel, ...), with p < q only."""
        summed = values.reshape(len(values), self.bands, -1, *values.shape[2:]).sum(2)
        result = np.zeros((self.stations, self.stations, *summed.shape[1:]), complex)
        np.add.at(result, (self.p, self.q), summed)
        return np.moveaxis(result, 2, 0)

    def least_squares(self):
        """The model that alternating least squares finds from the truth, without the hit data."""
        jones, weighted = self.jones.copy(), self.coherency.conj() * ~(self.flags | self.hit)
        data = np.array(
            [self._by_pair(weights[..., None, None] * self.data) for weights in weighted]
        )
        data += hermitian(data).swapaxes(2, 3)
        gram = np.array([[self._by_pair(a * b) for b in self.coherency] for a in weighted])
        gram += hermitian(gram)
        for _ in range(60):
            for k, own in enumerate(jones):
                rest = data[k].copy()
                for m in set(range(self.directions)) - {k}:
                    rest -= np.einsum("bpq,bpij,bqkj->bpqik", gram[k, m], jones[m], jones[m].conj())
                right = np.einsum("bpqij,bqjk->bpik", rest, own)
                left = np.einsum("bpq,bqij->bpij", gram[k, k], hermitian(own) @ own)
                own[:] = self._step(own, right, left + 1e-12 * np.eye(2))
        return self.model(jones)

    def _step(self, jones, right, left):
        """Half of the way to the gains of this type that solve J `left` = `right`."""
        if self.gains == "full":
            return (jones + right @ np.linalg.inv(left)) / 2
        old, right, left = (np.diagonal(factor, 0, -2, -1) for factor in (jones, right, left))
        if "scalar" in self.gains:
            right, left = right.sum(-1, keepdims=True), left.sum(-1, keepdims=True)
        new = (old + right / left) / 2
        return (np.exp(1j * np.angle(new)) if "phase" in self.gains else new)[..., None] * np.eye(2)

    def solve(self, **options):
        """The model that stochcal subtracts, and which samples (row, channel) it has one for."""
        count = 2 if self.jumped else 1
        data = np.concatenate([self.earlier, self.data][-count:])
        self.result = stochcal.solve(
            data.reshape(*data.shape[:2], 4),
            {
                f"source{k}": np.tile(coherency, (count, 1))[..., None] * [1, 0, 0, 1]
                for k, coherency in enumerate(self.coherency)
            },
            antenna1=np.tile(self.p, count),
            antenna2=np.tile(self.q, count),
            time=np.concatenate([self.time + turn * self.slots for turn in range(count)]),
            freq_hz=1e9 + 1e6 * np.arange(data.shape[1]),
            flags=np.tile(self.flags, (count, 1))[..., None],
            interval_slots=self.slots,
            band_channels=self.band_channels,
            gains=self.gains,
            threads=1,
            **options,
        )
        good = np.isfinite(self.result.solutions.jones[-1]).all((2, 3, 4))
        solved = np.repeat(good[:, self.p] & good[:, self.q], self.band_channels, 0).T
        return self.data - self.result.output[-len(self.p) :].reshape(self.data.shape), solved

    def excess(self, **options):
        """The power left on fresh noise, over that left by least squares; and the share solved."""
        model, solved = self.solve(**options)
        noise = self.noise**2 * (2 + 2 * self.cross_hands**2)
        scored = solved & ~self.flags & ~self.hit
        ours, plain = (
            (np.abs(array - self.signal) ** 2).sum((2, 3))[scored].sum() + noise * scored.sum()
            for array in (model, self.least_squares())
        )
        return ours / plain if plain else np.inf, scored.sum() / (~self.flags & ~self.hit).sum()


def _unit(rng, *shape):
    """Complex Gaussian noise of unit power."""
    return normal(rng, *shape) / np.sqrt(2)
