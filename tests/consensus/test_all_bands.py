"""The compiled arithmetic on all bands, against plain NumPy."""

import numpy as np
import pytest

from stochcal.consensus import all_bands, band_modes
from stochcal.util import thread_pool
from stochcal.util.thread_pool import Pool
from support.twins.kernel import dagger, normal

BANDS, DIRECTIONS, STATIONS, TERMS = 5, 3, 7, 2
GAINS = (BANDS, DIRECTIONS, STATIONS, 2, 2)


@pytest.fixture(params=range(3))
def random(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def pool(monkeypatch):
    monkeypatch.setattr(thread_pool, "_LEAST_SHARED_BYTES", 0)
    with Pool(2) as made:
        yield made


def some_zero(random, *shape):
    return random.random(shape) * (random.random(shape) < 0.7)


def test_a_step_of_the_multiplier_and_the_moment(random, pool):
    matrix, z = random.normal(size=(BANDS, TERMS)), normal(random, DIRECTIONS, TERMS, *GAINS[2:])
    jones, before = normal(random, 2, *GAINS)
    last, rho = some_zero(random, 2, BANDS, DIRECTIONS)
    smooth, each = np.einsum("bt,ktnij->bknij", matrix, z), rho[..., None, None, None]
    expected = (before + last[..., None, None, None] * (jones - smooth)) * (each > 0)

    multiplier = before.copy()
    target, gaps = all_bands.step_multiplier(pool, matrix, z, jones, multiplier, last, rho)
    np.testing.assert_allclose(multiplier, expected)
    np.testing.assert_allclose(target, smooth - expected / np.where(each > 0, each, 1))
    np.testing.assert_allclose(gaps, (np.abs(jones - smooth) ** 2).sum((2, 3, 4)))
    np.testing.assert_allclose(
        all_bands.moment(pool, matrix, jones, multiplier, rho),
        np.einsum("bt,bknij->ktnij", matrix, expected + each * jones),
    )


def test_rows_that_are_left_out_may_hold_anything(random, pool):
    jones, model = normal(random, 2, *GAINS)
    rows, weight = random.random(GAINS[:4]) < 0.8, random.random(GAINS[:3])
    rotation, known = normal(random, BANDS, DIRECTIONS, 2, 2), jones * rows[..., None]
    jones[~rows] = np.nan
    np.testing.assert_allclose(
        all_bands.overlaps(pool, jones, rows, model, weight),
        (dagger(known) @ model * weight[..., None, None]).sum(2),
    )
    rotated, residual = all_bands.rotated_residual(pool, jones, rows, rotation, model)
    np.testing.assert_allclose(rotated, known @ rotation[:, :, None])
    np.testing.assert_allclose(residual, (rotated - model) * rows[..., None])
    np.testing.assert_allclose(all_bands.rotated(pool, known, rotation), rotated)


def test_the_products_in_each_mode_and_in_the_bands_that_have_one(random, pool):
    left, other = normal(random, 2, *GAINS)
    of_one, of_other = random.normal(size=(2, BANDS, TERMS))
    of_one[1] = of_other[1] = 0
    modes = [np.einsum("bm,bk...->mk...", *pair) for pair in ((of_one, left), (of_other, other))]
    each = (modes[0].conj() * modes[1]).real.sum((2, 3, 4))
    whole = np.delete((left.conj() * other).real, 1, 0).sum((0, 2, 3, 4))
    np.testing.assert_allclose(
        band_modes.mode_products(pool, left, of_one, other, of_other), np.vstack([each, whole])
    )


def test_each_mode_and_the_rest_are_scaled_by_their_own_factors(random, pool):
    values, factors = normal(random, *GAINS), random.random((TERMS + 1, DIRECTIONS))
    to_modes, from_modes = random.normal(size=(2, BANDS, TERMS))
    parts = np.einsum("cm,bm,bk...->mck...", from_modes, to_modes, values)
    parts = np.concatenate([parts, [values - parts.sum(0)]])
    np.testing.assert_allclose(
        band_modes.scaled_modes(pool, values, to_modes, from_modes, factors),
        np.einsum("mk,mck...->ck...", factors, parts),
    )
