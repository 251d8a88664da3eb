import numpy as np
import pytest

from stochcal.jones import eigenvectors, gains
from support.twins.kernel import normal
from support.twins.least_squares import hermitian

STATIONS = 9


def pairs_of(jones, p, q):
    return jones[:, p] @ hermitian(jones[:, q])


def unitary_gains(rng, kind):
    if kind.full:
        return np.linalg.qr(normal(rng, 3, STATIONS, 2, 2))[0]
    return np.exp(2j * np.pi * rng.random((3, STATIONS, kind.receptors, 1))) * np.eye(2)


@pytest.mark.parametrize("name", gains.KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_ring_of_baselines_gives_the_phases_of_all_the_others(seed, name):
    rng, kind = np.random.default_rng(seed), gains.KINDS[name]
    truth, (p, q) = unitary_gains(rng, kind), np.triu_indices(STATIONS, 1)
    ring = np.isin(q - p, (1, STATIONS - 1))
    scales = ring * 10 ** rng.uniform(-3, 3, len(p))
    found = eigenvectors.phases(pairs_of(truth, p, q) * scales[:, None, None], p, q, STATIONS, kind)
    np.testing.assert_allclose(pairs_of(found, p, q), pairs_of(truth, p, q), atol=1e-9)


@pytest.mark.parametrize("name", ["full", "diagonal", "scalar"])
@pytest.mark.parametrize("seed", range(3))
def test_one_wild_baseline_and_a_missing_station_do_little_harm(seed, name):
    rng, kind = np.random.default_rng(seed), gains.KINDS[name]
    truth, (p, q) = unitary_gains(rng, kind), np.triu_indices(STATIONS, 1)
    pairs = pairs_of(truth, p, q)
    seen = (pairs + 0.05 * normal(rng, *pairs.shape)) * (p > 0)[:, None, None]
    seen[:, -1] = 1e6 * normal(rng, 3, 2, 2)
    found = eigenvectors.phases(seen, p, q, STATIONS, kind)
    assert np.isfinite(found).all()
    error = (pairs_of(found, p, q) - pairs)[:, p > 0]
    assert np.linalg.norm(error) < 0.2 * np.linalg.norm(pairs[:, p > 0])
