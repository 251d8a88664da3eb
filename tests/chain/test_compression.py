"""Compressed samples against least squares on the samples that they stand for."""

import numpy as np
import pytest

from stochcal.chain.compression import compress, mixing_matrix
from stochcal.jones.layout import Batch, aligned
from support.chains import normal

VECTORS, LANES, SLOTS, CHANNELS = 25, 8, 4, 16


def in_lanes(values):
    """(slot, vector, channel, part, [2,] lane) from (vector, lane, slot, channel, part)."""
    if np.iscomplexobj(values):
        values = np.stack([values.real, values.imag], -1)
    values = np.moveaxis(values, (2, 1), (0, -1))
    result = aligned(values.shape)
    result[...] = values
    return result


class Cell:
    """Baselines with steady gains, and noise of unit variance under its weights."""

    def __init__(self, seed, summands=3, brightness=10.0):
        rng = self.rng = np.random.default_rng(seed)
        shape = VECTORS, LANES, SLOTS, CHANNELS
        # From baselines on which the summands are all but alike, to those where they are unrelated.
        rates = np.geomspace(1e-4, 1, VECTORS)[:, None, None, None, None]
        rates = rates * rng.standard_normal((VECTORS, LANES, 1, 1, summands))
        self.model = np.exp(1j * rates * np.arange(SLOTS * CHANNELS).reshape(SLOTS, -1, 1))
        self.gains = brightness * normal(rng, VECTORS, LANES, summands, 4)
        self.weights = rng.uniform(0.5, 2, (*shape, 1)) * [1, 0.5, 0.5, 2]
        self.noise = normal(rng, *shape, 4) / np.sqrt(self.weights)

    def compressed(self):
        """The weighted model, and the weighted residual at the true gains, of the new samples."""
        data = np.einsum("vltcs,vlsa->vltca", self.model, self.gains) + self.noise
        batch = Batch(*map(in_lanes, (data * (self.weights > 0), self.weights, self.model)))
        size = self.model.shape[-1]
        parts = (4, 2), (4,), (size, 2)
        result = Batch(*(aligned((1, VECTORS, size, *part, LANES)) for part in parts))
        self.seen, edges = np.zeros((VECTORS, LANES), int), np.array([0, CHANNELS])
        compress(batch, edges, mixing_matrix(size), result, self.seen, np.array([0, VECTORS]))
        data, self.shares, model = (np.moveaxis(array[0], -1, 1) for array in result)
        data, model = data @ [1, 1j], model @ [1, 1j]
        return model, np.sqrt(self.shares) * (data - model @ self.gains)


def chance(count):
    """4 σ of a mean of so many exponential variates."""
    return 4 / np.sqrt(count)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("summands", [1, 3, 10])
@pytest.mark.parametrize("brightness", [0.1, 1e3])
def test_the_information_and_the_noise_are_those_of_the_samples(seed, summands, brightness):
    cell = Cell(seed, summands, brightness)
    model, residual = cell.compressed()
    found = np.einsum("vlns,vlnt,vlna->vlast", model.conj(), model, cell.shares)
    expected = np.einsum("vlxcs,vlxct,vlxca->vlast", cell.model.conj(), cell.model, cell.weights)
    # Noise that passes for an outlier takes a little weight from a sample or two of the 64.
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())
    assert (np.abs(residual) ** 2).mean() == pytest.approx(1, abs=chance(residual.size))
    assert (cell.seen == SLOTS * CHANNELS).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [10, 1e3, 1e8])
@pytest.mark.parametrize("where", [np.s_[:, :, :, 5], np.s_[:, :, 1, 3:9, 0]])
def test_interference_in_a_tenth_of_a_cell_hardly_reaches_the_samples(seed, size, where):
    cell = Cell(seed)
    cell.noise[where] += size * normal(cell.rng, *cell.noise[where].shape)
    assert (np.abs(cell.compressed()[1]) ** 2).mean() < 2  # Least squares has 3 to 10¹⁵.


@pytest.mark.parametrize("seed", range(3))
def test_flags_a_dead_receptor_and_an_absent_direction_leave_the_rest_right(seed):
    cell = Cell(seed)
    cell.weights = cell.weights * (cell.rng.random((*cell.weights.shape[:-1], 1)) > 0.2)
    cell.weights[:, 0, ..., 1:], cell.weights[:, 1], cell.model[:, 2:5, ..., 1] = 0, 0, 0
    cell.weights[:, 5, :2, :4, 3] = 0
    residual = cell.compressed()[1]
    np.testing.assert_array_equal(cell.shares[0, :3, 0] > 0, [[1, 0, 0, 0], [0] * 4, [1] * 4])
    np.testing.assert_array_equal(cell.seen[:, :5], cell.weights.any(-1).sum((2, 3))[:, :5])
    squares = np.abs(residual[cell.shares > 0]) ** 2
    assert squares.mean() == pytest.approx(1, abs=chance(squares.size))
