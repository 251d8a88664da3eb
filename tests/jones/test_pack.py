import numpy as np
import pytest

from stochcal.arrays import LANES
from stochcal.jones import pack
from stochcal.jones.layout import BaselineLayout
from stochcal.jones.problem import planes_of
from support.kernel_twin import random_case, rows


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
