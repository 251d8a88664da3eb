"""What the aggregator accepts and refuses."""

import numpy as np
import pytest

from stochcal.errors import FederationError, LostStateError
from stochcal.roles.aggregator.validation import grid_difference
from support.centres import (
    DIRECTIONS,
    SECONDS,
    START,
    STATIONS,
    Centre,
    grid,
    link_to,
    means,
    rounds_for,
)


@pytest.fixture
def centre():
    aggregator = rounds_for("ab", round_seconds=20)
    return lambda name, **changes: Centre(name, link_to(aggregator, name), **changes)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"stations": (*STATIONS[1:], "UK608")}, "'UK608' are only here.*'CS001' are missing"),
        ({"directions": ("west", "east")}, "directions 'east'"),
        ({"polarised": (True, False)}, "'west' are polarised"),
        ({"gains": "diagonal"}, "diagonal here and full there"),
        ({"basis": "polynomial"}, "polynomial here and bernstein there"),
        ({"basis_terms": 4}, "terms is 4 here and 3 there"),
        ({"averaging": "plain"}, "plain here and weighted there"),
        ({"exchanges": 3}, "exchanges in an interval is 3"),
        ({"basis_range_hz": (110e6, 200e6), "range_is_shared": True}, "110 to 200 MHz here"),
        ({"intervals": grid(9, seconds=40)}, "grid has 40 s .* here and 80 s"),
        ({"intervals": grid(9, seconds=160)}, "grid has 160 s .* here and 80 s"),
        ({"intervals": grid(9) + 8}, "interval grid"),
    ],
)
def test_disagreement_is_named_and_harms_nobody(centre, changes, named):
    a = centre("a", range_is_shared=True).join()
    with pytest.raises(FederationError, match=named):
        centre("b", **changes).join()
    assert means([a, centre("b", scale=3).join()], 0) == [2, 2]


@pytest.mark.parametrize(
    "changes",
    [
        {"stations": ("A", "A")},
        {"polarised": ()},
        {"gains": "best"},
        {"basis_terms": 0},
        {"intervals": grid(3)[::-1]},
        {"intervals": grid(3) * np.nan},
        {"intervals": grid(0)},
        {"basis_range_hz": (200e6, 100e6)},
    ],
)
def test_a_senseless_description_is_refused(centre, changes):
    with pytest.raises(FederationError):
        centre("a", **changes).join()


def test_order_range_and_clock_rounding_may_differ(centre):
    a = centre("a", basis_range_hz=(110e6, 150e6)).join()
    b = centre(
        "b",
        stations=STATIONS[2:] + STATIONS[:2],
        directions=DIRECTIONS[::-1],
        basis_range_hz=(150e6, 190e6),
        intervals=grid(5, first=3) + 1e-4,
    ).join()
    assert means([a, b], 3) == [1, 1]


def test_data_may_end_in_mid_interval(centre):
    short = grid(3)
    short[-1, 1] -= SECONDS / 2
    assert means([centre("a").join(), centre("b", scale=3, intervals=short).join()], 2) == [2, 2]


def test_grids_clash_exactly_when_intervals_overlap_unequally():
    rng = np.random.default_rng(1)
    verdicts = set()
    for _ in range(400):
        a, b = (
            grid(6, seconds=rng.choice([20, 40]))[rng.permutation(6) < 2] + 10 * rng.integers(5)
            for _ in range(2)
        )
        clash = any(p[0] < q[1] and q[0] < p[1] and (p != q).any() for p in a for q in b)
        assert (grid_difference(a, b) is not None) == clash
        verdicts.add(clash)
    assert verdicts == {True, False}


def test_bad_contributions_are_rejected_and_leave_no_trace(centre):
    a, b = centre("a").join(), centre("b", scale=3).join()
    spoilt = b.truth.copy()
    spoilt[1, 2, 3, 0, 1] = np.nan
    for changes, message in [
        ({"z": spoilt}, "not finite"),
        ({"z": b.truth * 1e200}, "limit"),
        ({"z": b.truth[:, :, 1:]}, "shape"),
        ({"weight": b.weight[:1]}, "shape"),
        ({"weight": b.weight * np.inf}, "not finite"),
        ({"weight": b.weight * 1e300}, "limit"),
        ({"weight": b.weight - np.eye(3)}, "semi-definite"),
        ({"weight": np.tril(b.weight)}, "symmetric"),
        ({"round": 2}, "Round 2"),
        ({"interval_start": START + 1}, "no interval"),
        ({"interval_start": np.nan}, "no interval"),
    ]:
        with pytest.raises(FederationError, match=message):
            b.exchange(0, **changes)
    assert means([a, b], 0) == [2, 2]


def test_a_centre_must_be_a_member_and_have_joined(centre):
    with pytest.raises(FederationError, match="not a member"):
        centre("c").join()
    with pytest.raises(LostStateError):
        centre("a").exchange(0)
