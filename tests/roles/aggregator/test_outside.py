"""Z̄ from an operator's H5parm."""

import numpy as np
import pytest

from stochcal.errors import FederationError
from stochcal.roles.aggregator.external_model import OutsideModel
from support.centres import STATIONS, Centre, grid, link_to, rounds_for, write_model


def centre(path, **changes):
    aggregator = rounds_for(["a", "absent"], outside=OutsideModel(path))
    return Centre("a", link_to(aggregator, "a"), **changes).join()


def test_the_model_comes_in_the_centres_order_basis_and_gauge(tmp_path):
    path = write_model(tmp_path / "model.h5")
    a = centre(path, stations=STATIONS[::-1], basis_range_hz=(120e6, 124e6), scale=7)
    assert [a.mean(0), a.mean(2), a.mean(50)] == [1, 3, None]
    assert a.exchange(0).external


def test_bands_in_different_gauges_are_aligned_before_the_fit(tmp_path):
    def scramble(jones):
        rng = np.random.default_rng(0)
        return jones @ np.linalg.qr(rng.normal(size=(jones.shape[1], 1, 1, 2, 2)))[0]

    a = centre(write_model(tmp_path / "model.h5", scramble))
    z = a.exchange(0).z
    # Products of two stations' gains are free of the gauge. The first term is the lowest band's.
    found, true = (np.einsum("kpij,kqlj->kpqil", x[:, 0], x[:, 0].conj()) for x in (z, a.truth))
    assert np.linalg.norm(found - true) < 0.02 * np.linalg.norm(true)


def test_a_station_without_good_gains_keeps_its_own(tmp_path):
    def spoil(jones):
        jones[:, :, 1] = np.nan
        return jones

    a = centre(write_model(tmp_path / "model.h5", spoil), scale=2)
    expected = a.truth.copy()
    expected[:, :, 1] *= 2
    np.testing.assert_allclose(a.exchange(0).z, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"stations": ("CS001", "UK608")}, "no stations 'UK608'"),
        ({"directions": ("east",)}, "directions are 'west', 'centre'"),
        ({"gains": "diagonal"}, "gains are full"),
        ({"basis_range_hz": (1e9, 2e9)}, "MHz only"),
        ({"intervals": grid(3, 100)}, "none of the centre's intervals"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(tmp_path, changes, named):
    with pytest.raises(FederationError, match=named):
        centre(write_model(tmp_path / "model.h5"), **changes)
