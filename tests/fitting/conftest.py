"""An `Objective` on data in memory, in plain NumPy, for chains of diagonal terms."""

import numpy as np
import pytest

from stochcal.fitting.fit import Fitter
from stochcal.fitting.objective import NoiseLevel, Objective
from stochcal.terms.term import Term
from support.chains import Field

RATES = {"delay": lambda hz: 2 * np.pi * hz, "tec": lambda hz: -8.44797245e9 / hz}


def rate_of(term, freq_hz):
    rate = RATES.get(term.kind.split("-")[-1], np.ones_like)
    return rate(freq_hz) - (rate(term.reference_hz) if term.reference_hz else 0)


class InMemory(Field, Objective):
    """A field whose slots last a second. Gains are (slot, channel, direction, hand, station)."""

    centres, passes = 1, 0

    def observe(self, chain, noise=0.05):
        super().observe(chain, noise)
        slots, channels, *_ = self.shape
        self.span = self.used = (0.0, float(slots))
        self.seen = self.data.reshape(slots, -1, channels, 4)[..., ::3].transpose(0, 2, 3, 1)
        self.truth = self.signal.reshape(slots, -1, channels, 4)[..., ::3].transpose(0, 2, 3, 1)
        self.sigma = noise
        return self

    def term(self, kind, slots=1, common=False, **more):
        """At the identity, with one cell in frequency."""
        starts = np.arange(0.0, self.shape[0], slots)
        band, cells = self.freq_hz[None, [0, -1]], np.zeros(len(self.freq_hz), int)
        times = np.column_stack([starts, starts + slots])
        return Term(kind, times, band, common, cells, shared=True, **more).at_identity(
            *self.shape[2:]
        )

    def fitter(self):
        return Fitter(self, tuple(self.freq_hz[[0, -1]]), (0.0, 2.0), 0, False, 2.0, 7)

    def excess_db(self, chain):
        """The model's error over what least squares leaves with as many parameters."""
        error = (np.abs(self._parts(chain).sum(2) - self.truth) ** 2).sum()
        parameters = sum(term.values.size for term in chain if term.solved)
        return 10 * np.log10(error / (parameters * self.sigma**2 / 2))

    def total(self, *arrays):
        return [np.asarray(array, float) for array in arrays]

    def noise(self, chain):
        model, used = self._parts(chain).sum(2), self._slots(self.used)
        squares = np.abs(self.seen - model)[used] ** 2
        variance = np.median(squares, (0, 2, 3)) / (2 * np.log(2))
        excess = (np.abs(self.seen).sum() / max(np.abs(model).sum(), 1e-30)) ** 2
        return NoiseLevel(np.tile(variance[:, None], 4), np.log(variance).mean(), 1.0, excess)

    def derivatives(self, chain, wanted, scale, curved=False, own=0):
        cost, found = own, [[], []]
        for index in wanted:
            term, gain = chain[index], self._gains(chain[index])
            value, slope, curvature = self._along(chain, index, scale, self.used)
            pair = [np.concatenate([slope.real, slope.imag], 3), np.tile(curvature, (2, 1))]
            if not term.type.complex:
                rate = rate_of(term, self.freq_hz)[:, None, None, None]
                pair = [(gain.conj() * slope).imag * rate, curvature * rate**2]
            for sums, values in zip(found, pair, strict=True):
                sums.append(term.prior.tied(self._by_cell(term, values.sum(1, keepdims=True))))
        self.passes += 1
        return cost + value, found[0] + found[1] * curved

    def search(self, chain, index, scale, trials, span):
        term = chain[index]
        _, slope, curvature = self._along(chain, index, scale, span)
        turns = np.exp(-1j * np.outer(rate_of(term, self.freq_hz), trials))
        scores = np.einsum("tckhn,cx->tkhnx", curvature * self._gains(term) - slope, turns)
        return self._by_cell(term, scores).astype(np.complex64)

    def _slots(self, span):
        return (np.arange(self.shape[0]) >= span[0]) & (np.arange(self.shape[0]) < span[1])

    def _cells(self, term):
        return [term.time_cell(slot) for slot in range(self.shape[0])]

    def _by_cell(self, term, values):
        summed = np.zeros((len(term.values), *values.shape[1:]), values.dtype)
        np.add.at(summed, self._cells(term), values)
        return summed

    def _gains(self, term):
        x = np.nan_to_num(term.values[self._cells(term)][:, term.channel_cells])
        if term.type.complex:
            real, imaginary = np.split(x, 2, axis=3)
            return real + 1j * imaginary
        return np.exp(1j * x * rate_of(term, self.freq_hz)[:, None, None, None])

    def _product(self, chain):
        gains = np.ones((*self.shape[:3], 2, self.shape[3]), complex)
        for term in chain:
            gains = gains * self._gains(term)
        return gains

    def _parts(self, chain):
        """(slot, channel, direction, hand, baseline) each direction's model."""
        gains, coherency = self._product(chain), self.coherency.transpose(2, 0, 1)[:, :, None]
        return gains[..., self.p] * coherency * gains[..., self.q].conj()

    def _along(self, chain, index, scale, span):
        """The cost, and its slope and curvature along one term's complex gains."""
        residual, scale = self.seen - self._parts(chain).sum(2), scale[:, ::3, None]
        used = self._slots(span)[:, None, None, None]
        weights = (2 * used / (scale + np.abs(residual) ** 2))[:, :, None]
        others, gains = self._product(chain[:index] + chain[index + 1 :]), self._product(chain)
        coherency, ends = self.coherency.transpose(2, 0, 1)[:, :, None], np.eye(self.shape[3])
        slope = curvature = 0
        for near, far, flip in ((self.p, self.q, np.asarray), (self.q, self.p, np.conj)):
            change = others[..., near] * flip(coherency) * gains[..., far].conj()
            slope = slope - (weights * flip(residual)[:, :, None] * change.conj()) @ ends[near]
            curvature = curvature + (weights * np.abs(change) ** 2) @ ends[near]
        shared = tuple(axis for axis in (2, 3) if self._gains(chain[index]).shape[axis] == 1)
        cost = (used * np.log1p(np.abs(residual) ** 2 / scale)).sum()
        return cost, slope.sum(shared, keepdims=True), curvature.sum(shared, keepdims=True)


@pytest.fixture(params=range(3))
def field(request):
    return InMemory(request.param, stations=10, slots=8, channels=12)
