"""A plain NumPy twin of the cost kernels, and random problems packed for both."""

from dataclasses import dataclass

import numpy as np

from stochcal.arrays import LANES
from stochcal.jones import pack
from stochcal.jones.layout import IDENTITY, BaselineLayout, Batch, aligned, summand_table


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


@dataclass
class Case:
    """Rows in a random order and orientation, the same in every row block."""

    stations: int
    p: np.ndarray  # (row,)
    q: np.ndarray
    coherency: np.ndarray  # (direction, row block, row, channel, 2, 2)
    data: np.ndarray  # (row block, row, channel, 2, 2)
    weights: np.ndarray  # like data
    polarised: tuple
    jones: np.ndarray  # (direction, station, 2, 2), the truth

    def model(self, jones):
        left, right = (jones[:, None, end, None] for end in (self.p, self.q))
        return (left @ self.coherency @ dagger(right)).sum(0)

    def cost_and_gradient(self, jones, precision):
        """Σ log(1 + x r²) over the cross-correlations, and its gradient in the gains."""
        r = self.model(jones) - self.data
        x = self.weights * precision * (self.p != self.q)[:, None, None, None]
        cost = np.log1p(x * r.real**2).sum() + np.log1p(x * r.imag**2).sum()
        pull = 2 * x * (r.real / (1 + x * r.real**2) + 1j * r.imag / (1 + x * r.imag**2))
        gradient = np.zeros_like(jones)
        for k, c in enumerate(self.coherency):
            at_p = pull @ jones[k, self.q, None] @ dagger(c)
            at_q = dagger(pull) @ jones[k, self.p, None] @ c
            np.add.at(gradient[k], self.p, at_p.sum((0, 2)))
            np.add.at(gradient[k], self.q, at_q.sum((0, 2)))
        return cost, gradient

    def packed(self):
        """The batch, the table of summands and the lanes."""
        layout, (row_blocks, _, channels) = BaselineLayout(self.stations), self.data.shape[:3]
        products = [[0, 1, 2, 3] if flag else [IDENTITY] for flag in self.polarised]
        directions = np.repeat(np.arange(len(products)), [len(product) for product in products])
        summands = summand_table(directions, np.concatenate(products))
        start = (row_blocks, layout.vectors, channels)
        shapes = [(4, 2, LANES), (4, LANES), (len(summands), 2, LANES)]
        batch = Batch(*(aligned((*start, *shape)) for shape in shapes))
        lanes = layout.place(self.p, self.q, np.ones((len(self.p), 3)))
        four, order, bad = np.arange(4), np.arange(channels), np.zeros((*start[1:], LANES), bool)
        for s in range(row_blocks):
            weights = rows(self.weights[s], np.float32)
            pack.pack_data(
                *(rows(self.data[s]), weights, weights < 0, four, order, lanes, self.stations),
                *(np.tile([0, np.inf], (channels, 1)), batch.data[s], batch.weights[s]),
                np.zeros(6, np.int64),
            )
            for k, polarised in enumerate(self.polarised):
                own, values = np.flatnonzero(directions == k), rows(self.coherency[k, s])
                held = four if polarised else four[:1]
                values = np.ascontiguousarray(values[..., held])
                pack.pack_model(values, held, order, lanes, np.resize(own, 4), batch.model[s], bad)
        return batch, summands, lanes


def rows(matrices, dtype=np.complex64):
    return np.ascontiguousarray(matrices.reshape(*matrices.shape[:-2], 4), dtype)


def random_case(seed, stations=None, polarised=None, noise=1.0):
    rng = np.random.default_rng(seed)
    stations = stations or int(rng.integers(3, 21))
    polarised = polarised or tuple(rng.random(rng.integers(1, 4)) < 0.4)
    p, q = np.triu_indices(stations)
    kept = rng.permutation(len(p))[: max(5, len(p) * 9 // 10)]
    swap = rng.random(len(kept)) < 0.5
    p, q = np.where(swap, q[kept], p[kept]), np.where(swap, p[kept], q[kept])
    shape = (int(rng.integers(2, 7)), len(p), int(rng.integers(2, 9)))
    coherency = np.array(
        [
            normal(rng, *shape, 2, 2) if flag else normal(rng, *shape, 1, 1) * np.eye(2)
            for flag in polarised
        ]
    )
    weights = rng.uniform(0.5, 2, (*shape, 2, 2)) * (rng.random((*shape, 2, 2)) > 0.1)
    jones = normal(rng, len(polarised), stations, 2, 2)
    case = Case(stations, p, q, coherency, None, weights, polarised, jones)
    case.data = case.model(jones) + noise * normal(rng, *shape, 2, 2)
    return case
