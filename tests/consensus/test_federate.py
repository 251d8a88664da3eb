import numpy as np
import pytest

from stochcal.consensus.basis import Basis, evaluate
from stochcal.consensus.federate import Estimate, federate, fit
from stochcal.jones import gauge
from support.gauges import GROUPS, in_groups
from support.twins.kernel import normal

SPAN = (115e6, 185e6)


def smooth_z(rng, stations=12):
    return normal(rng, 3, 1, stations, 2, 2) + 0.15 * normal(rng, 3, 3, stations, 2, 2)


def error(got, expected):
    return np.linalg.norm(gauge.align(got, expected, GROUPS) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("seed", range(4))
def test_weighted_average_of_narrow_subbands_beats_each_of_them(seed):
    rng, wide = np.random.default_rng(seed), Basis("bernstein", 3, SPAN)
    z, estimates, truths = smooth_z(rng), [], []
    for centre in rng.permutation(np.linspace(*SPAN, 16)):
        freq_hz = centre + np.linspace(-1e5, 1e5, 8)
        truths.append(gauge.rotate(evaluate(wide.matrix(freq_hz), z), in_groups(rng)))
        noisy = truths[-1] + 0.2 * normal(rng, *truths[-1].shape)
        noisy[:, :, rng.integers(12)] = 0  # a station that this centre lacks
        estimates.append(
            fit(Basis("bernstein", 3, tuple(freq_hz[[0, -1]])), freq_hz, noisy, np.ones((8, 3)))
        )
    errors = [
        np.linalg.norm(
            evaluate(estimate.basis.matrix(np.linspace(*estimate.basis.range_hz, 8)), own) - truth
        )
        / np.linalg.norm(truth)
        for estimate, own, truth in zip(
            estimates, federate(estimates, GROUPS, True), truths, strict=True
        )
    ]
    assert np.mean(errors) < 0.25 * 0.2  # alone it would be 0.2 √(3/8)


def test_plain_average_is_the_mean_once_aligned_and_a_zero_weight_abstains():
    rng, basis = np.random.default_rng(0), Basis("bernstein", 3, SPAN)
    z, weight, turns = smooth_z(rng), np.tile(np.eye(3), (3, 1, 1)), in_groups(rng, 2)
    rotated = [z @ turn[:, None, None] for turn in turns]
    estimates = [
        Estimate(basis, rotated[0], weight),
        Estimate(basis, 3 * rotated[1], 50 * weight),
        Estimate(basis, 99 * smooth_z(rng), 0 * weight),
    ]
    np.testing.assert_allclose(
        federate(estimates, GROUPS, False)[:2], 2 * np.array(rotated), atol=1e-9
    )


def test_fit_bridges_a_stations_gaps():
    rng, basis, freq_hz = (
        np.random.default_rng(0),
        Basis("bernstein", 3, SPAN),
        np.linspace(*SPAN, 9),
    )
    truth = evaluate(basis.matrix(freq_hz), smooth_z(rng))
    holed = truth.copy()
    holed[3:6, :, 2] = 0
    z = fit(basis, freq_hz, holed, rng.uniform(1, 2, (9, 3))).z
    assert error(evaluate(basis.matrix(freq_hz), z), truth) < 1e-5
