"""Intervals may overlap, and their seeds do not depend on that."""

import threading

import numpy as np
import pytest

from stochcal.roles.fusion.plain.schedule import Schedule


def sweep(wanted, lag, overlap, solve, suspend=lambda: None):
    """Each wanted interval's result. A seed is the last interval that has been dealt with."""
    found, done = {}, [-1]
    pace = (np.array(wanted, bool), lag, overlap)
    with Schedule(*pace, lambda _: done[-1], solve, lambda: None, suspend) as schedule:
        for interval in range(len(wanted)):
            if taken := schedule.take(interval):
                found[interval] = taken[0]
            done.append(interval)
    return found


@pytest.mark.parametrize("overlap", [1, 2, 3])
@pytest.mark.parametrize("seed", range(5))
def test_seeds_depend_on_neither_the_overlap_nor_what_else_is_solved(overlap, seed):
    wanted = np.random.default_rng(seed).random(12) < 0.7
    found = sweep(wanted, 3, overlap, lambda interval, seed, check: seed)
    assert found == {i: max(i - 3, 0) if i else -1 for i in np.flatnonzero(wanted)}


def test_three_intervals_are_under_way_at_once():
    three = threading.Barrier(3, timeout=30)
    found = sweep([1] * 7, 3, 3, lambda interval, *_: interval and three.wait() >= 0)
    assert list(found.values()) == [0] + [True] * 6


def test_a_failure_ends_the_waits_of_the_others():
    suspended, checked = threading.Event(), []

    def solve(interval, _, check):
        if interval == 1:
            raise KeyError(interval)
        if interval:
            suspended.wait(30)
            check()
        checked.append(interval)

    with pytest.raises(KeyError):
        sweep([1] * 6, 3, 3, solve, suspended.set)
    assert checked == [0]
