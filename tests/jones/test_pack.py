import numpy as np
import pytest

from stochcal.arrays import LANES
from stochcal.jones import gains, pack
from stochcal.jones.layout import BaselineLayout
from stochcal.jones.problem import planes_of
from support.twins.kernel import normal, random_case, rows


@pytest.mark.parametrize("stations", [2, 3, 7, 8, 9, 16, 17, 62])
def test_every_baseline_has_a_lane_of_its_own(stations):
    layout, (p, q) = BaselineLayout(stations), np.triu_indices(stations)
    for first, second in ((p, q), (q, p)):
        lanes = layout.place(first, second, np.ones((len(p), 3)))
        used = lanes.row >= 0
        row, swapped = lanes.row[used], lanes.swapped[used]
        assert sorted(row) == list(range(len(p)))
        assert np.array_equal(layout.ends()[0][used], np.where(swapped, second[row], first[row]))
        assert np.array_equal(layout.ends()[1][used], np.where(swapped, first[row], second[row]))
        assert np.array_equal(lanes.uvw[:, 0][used], np.where(swapped, -1, 1))


@pytest.mark.parametrize("products", [[0, 1, 2, 3], [0, 3, 1, 2], [3, 0], [0]])
@pytest.mark.parametrize("seed", range(4))
def test_add_model_matches_the_twin(seed, products):
    case = random_case(seed)
    batch, terms, lanes = case.packed()
    values = np.ascontiguousarray(rows(case.data[0])[..., products])
    order = np.arange(values.shape[1])
    pack.add_model(
        *(values, -1.0, np.array(products), order, lanes, batch.model[0], terms, 0),
        *(planes_of(case.jones[None]), case.stations, 0 * order),
    )
    expected = rows((case.data - case.model(case.jones))[0])[..., products]
    np.testing.assert_allclose(values, expected, atol=1e-4)


@pytest.mark.parametrize("products", [[0, 1, 2, 3], [3, 0]])
@pytest.mark.parametrize("name", ["scalar", "diagonal"])
@pytest.mark.parametrize("seed", range(3))
def test_add_model_for_parallel_hands_matches_the_twin(seed, name, products):
    case, kind = random_case(seed, polarised=(False,) * 3), gains.KINDS[name]
    batch, terms, lanes = case.packed()
    jones = gains.nearest(kind, case.jones)
    values = np.ascontiguousarray(rows(case.data[0])[..., products])
    order = np.arange(values.shape[1])
    pack.add_model(
        *(values, -1.0, np.array(products), order, lanes, batch.model[0], terms, kind.receptors),
        *(planes_of(jones[None]), case.stations, 0 * order),
    )
    expected = rows((case.data - case.model(jones))[0])[..., products]
    np.testing.assert_allclose(values, expected, atol=1e-4)


@pytest.mark.parametrize("stations", [2, 7, 8, 17])
def test_sums_by_station_count_each_end_of_a_baseline(stations):
    layout, (p, q) = BaselineLayout(stations), np.triu_indices(stations, 1)
    row = layout.place(p, q, np.ones((len(p), 3))).row
    values = np.random.default_rng(stations).random((2, len(p)))
    expected = [
        np.bincount(p, values, stations) + np.bincount(q, values, stations) for values in values
    ]
    np.testing.assert_allclose(layout.by_station(np.where(row >= 0, values[:, row], 0)), expected)


@pytest.mark.parametrize("channels", [1, 9])
@pytest.mark.parametrize("seed", range(3))
def test_the_weighted_power_leaves_out_what_is_not_usable(seed, channels):
    random = np.random.default_rng(seed)
    values = normal(random, 20, 9, 4).astype(np.complex64)
    weights = random.uniform(-0.2, 2, (20, channels, 4)).astype(np.float32)
    flags, chosen = random.random(values.shape) < 0.2, random.random(20) < 0.8
    values[random.random(values.shape) < 0.05] = np.nan
    usable = ~flags & chosen[:, None, None] & (weights > 0)
    expected = np.nansum(weights * np.abs(values) ** 2, where=usable, dtype=float)
    assert pack.weighted_power(values, weights, flags, chosen) == pytest.approx(expected, rel=1e-6)


def test_unusable_values_are_zeroed_and_counted():
    layout, (p, q) = BaselineLayout(5), np.triu_indices(5, 1)
    uvw = np.tile([100.0, 0, 0], (10, 1))
    uvw[9, 0] = 5
    values, weights = np.ones((10, 2, 4), np.complex64), np.ones((10, 2, 4), np.float32)
    flags = np.zeros(values.shape, bool)
    values[0, 0, 1], flags[0, 0, 1] = np.nan, True
    values[1, 0, :3] = np.nan, np.inf, 1e30j
    weights[2, 1] = np.nan, np.inf, 0, -1
    values[3, 1] = 0
    data = np.full((layout.vectors, 2, 4, 2, LANES), 0, np.float32)
    packed, tally = data[..., 0, :].copy(), np.zeros(6, np.int64)
    data[layout.stride :] = packed[layout.stride :] = np.nan
    pack.pack_data(
        *(values, weights, flags, np.arange(4), np.arange(2), layout.place(p, q, uvw), 5),
        *(np.tile([10.0, np.inf], (2, 1)), data, packed, tally),
    )
    assert tally.tolist() == [60, 1, 5, 2, 4, 8]
    assert packed.sum() == data.sum() == 60
