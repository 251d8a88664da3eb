"""Sums and averages among a fixed set of centres, in one process."""

import random
import time
from functools import partial

import numpy as np
import pytest

from stochcal.errors import FederationError
from stochcal.protocol.aggregator import OutOfStepError
from stochcal.roles.aggregator.embedded import embedded_links
from stochcal.roles.fusion.agents import fan_out
from stochcal.roles.fusion.participant import Participant
from support.centres import SECONDS, START, STATIONS, Centre, grid, means, together


def centres(names="abc", **changes):
    """Joined centres. A keyword that is a centre's name holds the changes to that centre."""
    links = embedded_links(list(names))
    return [
        Centre(name, Participant(links[name]), **changes.get(name, {})).join() for name in names
    ]


def outcomes(*calls):
    """Each call's result, or its error."""

    def caught(call):
        try:
            return call()
        except (FederationError, OutOfStepError) as error:
            return error

    return together(*(partial(caught, call) for call in calls))


@pytest.mark.parametrize("seed", range(3))
def test_sums_are_added_in_the_order_of_the_names_whoever_comes_first(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(3, 6, 50)) * 10.0 ** rng.integers(-12, 12, (3, 6, 50))
    group = centres("cab")

    def run(centre, own):
        pauses, found = random.Random(f"{seed}{centre.name}"), []
        for index, row in enumerate(own):
            time.sleep(0.003 * pauses.random())
            total = centre.link.add(START, index, row)
            found.append(total.values.copy())
            total.values[:] = 0
            assert total.centres == 3
        return found

    expected = values[1] + values[2] + values[0]
    assert not np.array_equal(expected, values[0] + values[1] + values[2])
    for found in together(*map(partial, [run] * 3, group, values)):
        np.testing.assert_array_equal(found, expected)


def test_a_sum_is_over_those_who_have_the_interval_or_over_all():
    group = centres(
        a={"intervals": grid(2)}, b={"intervals": grid(2, 1)}, c={"intervals": grid(1, 5)}
    )
    a, b, c = (centre.link for centre in group)
    ones = np.ones(2)
    assert a.add(START, 0, ones).centres == 1
    shared = together(*(partial(link.add, START + SECONDS, 0, ones) for link in (a, b)))
    assert [total.values.tolist() for total in shared] == [[2, 2]] * 2
    for factor in (1, 5):  # A key that is used again from index 0 gets no stale sum.
        found = together(
            *(partial(link.add, None, 0, factor * ones, "trial") for link in (a, b, c))
        )
        assert [(total.values[0], total.centres) for total in found] == [(3 * factor, 3)] * 3


@pytest.mark.parametrize(
    ("index", "values", "complaint"),
    [(0, [1, np.nan], "centre b were refused"), (0, [1], "b sent 1 values"), (4, [1, 1], "call 4")],
)
def test_bad_values_are_refused_by_name_and_stop_the_others(index, values, complaint):
    def call(centre):
        try:
            own = (index, np.array(values, float)) if centre.name == "b" else (0, np.ones(2))
            return centre.link.add(START, *own)
        except FederationError:
            centre.link.leave()
            raise

    with pytest.raises(FederationError, match=complaint):
        fan_out(call, centres())


def test_a_centre_that_makes_fewer_calls_is_named_and_not_waited_for():
    a, b = (centre.link for centre in centres("ab"))

    def behind():
        try:
            return a.add(START, 0, np.ones(1))
        finally:
            a.leave()

    error, _ = outcomes(behind, lambda: b.add(START + SECONDS, 0, np.ones(1)))
    assert "Centre b made fewer calls" in str(error)


def test_centres_with_other_stations_are_averaged_by_name():
    group = centres("ab", a={"stations": STATIONS[:4]}, b={"stations": STATIONS[:0:-1], "scale": 3})
    found = together(*(partial(centre.exchange, 0) for centre in group))
    np.testing.assert_allclose(found[0].z[:, :, 1:], 2 * group[0].truth[:, :, 1:], atol=1e-3)
    np.testing.assert_allclose(found[0].z[:, :, 0], group[0].truth[:, :, 0], atol=1e-3)


def test_the_reason_for_no_average_is_told():
    a, b = group = centres("ab", b={"intervals": grid(1)})
    for centre in group:
        centre.weight = 0 * centre.weight
    assert means(group, 0) == [None, None]
    assert "declined" in b.link.remarks(START, averaged=False)[0]
    assert a.link.remarks(START, averaged=True) == []
    assert a.mean(1) is None
    assert "No other centre" in a.link.remarks(START + SECONDS, averaged=False)[0]


def noisy(names, seed):
    """Centres in adjacent bands whose estimates have the noise that their weights imply."""
    edges, rng = np.linspace(100e6, 200e6, len(names) + 1), np.random.default_rng(seed)
    bands = {name: {"basis_range_hz": tuple(edges[n : n + 2])} for n, name in enumerate(names)}
    group = centres(names, **bands)
    for centre in group:
        centre.weight = centre.weight * 1e4 * rng.uniform(0.1, 10)
        noise = rng.normal(size=(*centre.truth.shape, 2)) @ [1, 1j]
        root = np.linalg.cholesky(np.linalg.inv(centre.weight))
        centre.z = centre.truth + np.einsum("kfg,kgnij->kfnij", root, noise)
    return group, rng


def errors(group, round_=0):
    found = together(*(partial(centre.exchange, 0, round_, z=centre.z) for centre in group))
    return [
        np.linalg.norm(average.z - centre.truth) / np.linalg.norm(centre.truth) if average else None
        for centre, average in zip(group, found, strict=True)
    ]


FAULTS = {
    "other gains": lambda sent, rng: sent.z + 0.3 * rng.normal(size=sent.z[:, :1].shape),
    "other units": lambda sent, rng: sent.z * 1e3,
    "nearly nothing": lambda sent, rng: sent.z * 1e-3,
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("names", ["abc", "abcdefgh"])
@pytest.mark.parametrize("fault", [None, *FAULTS])
@pytest.mark.parametrize("weight", [1, 1e9])
def test_one_centre_cannot_spoil_the_others_and_is_named(seed, names, fault, weight):
    group, rng = noisy(names, seed)
    odd = group[seed % len(group)]
    odd.z, odd.weight = FAULTS[fault](odd, rng) if fault else odd.z, odd.weight * weight
    found = errors(group)
    assert (
        max(error for centre, error in zip(group, found, strict=True) if centre is not odd) < 0.02
    )
    for centre in group:
        remarks = centre.link.remarks(START, averaged=True)
        assert [f"entre {odd.name} " in text for text in remarks] == [True] * bool(
            fault or weight > 1
        )


def test_two_bad_centres_among_many_are_both_left_out():
    group, rng = noisy("abcdefgh", 0)
    for odd in group[2:6:3]:
        odd.z = FAULTS["other gains"](odd, rng)
    assert max(np.delete(errors(group), [2, 5])) < 0.02
    assert len(group[0].link.remarks(START, averaged=True)) == 2


def test_a_centre_that_comes_round_is_not_named():
    group, rng = noisy("abc", 0)
    sound, group[1].z = group[1].z, FAULTS["other gains"](group[1], rng)
    errors(group)
    group[1].z = sound
    errors(group, 1)
    assert group[0].link.remarks(START, averaged=True) == []


def test_of_two_centres_far_apart_both_are_named():
    group, _ = noisy("ab", 0)
    group[1].z = group[1].z * 1e3
    assert errors(group) == [None, None]
    assert len(group[0].link.remarks(START, averaged=False)) == 2
