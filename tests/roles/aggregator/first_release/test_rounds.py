"""Who is waited for, and what is remembered. A wait that should not happen would hang."""

import random
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from stochcal.errors import FederationError
from stochcal.roles.aggregator.roster import Roster
from support.centres import Centre, grid, link_to, means, rounds_for, together
from support.services import eventually

SCALES = {"a": 1, "b": 3, "c": 8}
NEVER = 30.0  # A deadline that must not be met; `missed` would show it.


class Federation:
    def __init__(self, members="ab", seconds=NEVER, **options):
        self.aggregator = rounds_for(members, seconds, **options)

    def centre(self, name, **changes):
        changes.setdefault("scale", SCALES[name])
        return Centre(name, link_to(self.aggregator, name), **changes).join()

    @property
    def status(self):
        return self.aggregator.status()["f"]

    @property
    def missed(self):
        return {name: count for name, count in self.status.missed.items() if count}

    def waiting(self, pool, centre, interval):
        """Start an exchange, and return its future once the aggregator has it."""
        state = self.aggregator._federations["f"].rounds.centres[centre.name]
        before = state.ticket
        future = pool.submit(centre.mean, interval)
        eventually(lambda: state.ticket is not before)
        return future


@pytest.fixture
def pool():
    with ThreadPoolExecutor(4) as pool:
        yield pool


def test_within_the_deadline_timing_changes_no_bit():
    spans = {"a": range(0, 4), "b": range(2, 7), "c": range(1, 6), "early": range(90, 91)}

    def run(seed):
        aggregator = rounds_for([*spans, "failed"], NEVER)
        joined = threading.Barrier(len(spans) + 1)  # or a late join could begin a new observation

        def take_part(name):
            try:
                return steps(name)
            finally:
                link_to(aggregator, name).leave()

        def steps(name):
            rng, span = random.Random(f"{seed}{name}"), spans[name]
            noise = np.random.default_rng(span[0])
            time.sleep(0.01 * rng.random())
            centre = Centre(name, link_to(aggregator, name), intervals=grid(len(span), span[0]))
            centre.join()
            joined.wait(NEVER)
            found = []
            for step in range(2 * span[0], 2 * span[-1] + 2):
                time.sleep(0.002 * rng.random())
                z = centre.truth + 0.1 * noise.normal(size=centre.truth.shape)
                average = centre.exchange(*divmod(step, 2), z=z)
                found.append(average and (average.centres, average.z.tobytes()))
            return found

        def fail():
            joined.wait(NEVER)
            link_to(aggregator, "failed").leave()

        calls = [lambda name=name: take_part(name) for name in spans]
        return together(*calls, fail)

    first = run(0)
    assert [step and step[0] for step in first[0]] == [None, None, 2, 2, 3, 3, 3, 3]
    assert all(run(seed) == first for seed in range(1, 5))


def test_a_repeat_gets_the_same_answer_and_counts_once(pool):
    federation = Federation()
    a, b = federation.centre("a"), federation.centre("b")
    abandoned = federation.waiting(pool, a, 0)
    repeated = federation.waiting(pool, a, 0)
    assert abandoned.result() is None
    assert (b.mean(0), repeated.result()) == (2, 2)
    b.exchange(0).z[:] = 0
    assert (a.mean(0), b.mean(0), b.exchange(0).centres) == (2, 2, 2)


def test_a_restarted_centre_redoes_an_interval(pool):
    federation = Federation()
    a, b = federation.centre("a"), federation.centre("b")
    for step in range(12):
        assert means([a, b], *divmod(step, 2)) == [2, 2]
    ahead = federation.waiting(pool, a, 6)
    b = federation.centre("b", scale=5)
    assert [b.mean(5, 0), b.mean(5, 1), b.mean(6), ahead.result()] == [3, 3, 3, 3]
    assert not federation.missed


def test_an_absent_centre_costs_one_deadline_and_can_catch_up(pool):
    federation = Federation("abc")
    a, b = federation.centre("a"), federation.centre("b")
    federation.aggregator.round_seconds = 0.5
    assert means([a, b], 0) == [2, 2]
    federation.aggregator.round_seconds = NEVER
    assert means([a, b], 1) == [2, 2]
    c = federation.centre("c")
    assert c.mean(0) == 4
    assert federation.status.absent == ("c",)
    assert means([a, b], 2) == [2, 2]
    assert [c.mean(1), c.mean(2)] == [4, 4]
    assert federation.status.absent == ()
    waiting = [federation.waiting(pool, centre, 3) for centre in (a, b)]
    assert [c.mean(3), *(future.result() for future in waiting)] == [4, 4, 4]
    assert federation.missed == {"c": 1}


def test_leaving_ends_the_wait_and_a_zero_weight_abstains(pool):
    federation = Federation("abc")
    a, b, c = map(federation.centre, "abc")
    b.weight = 0 * b.weight
    assert means([a, b, c], 0) == [4.5, 4.5, 4.5]
    waiting = [federation.waiting(pool, centre, 1) for centre in (a, b)]
    c.link.leave()
    assert [future.result() for future in waiting] == [None, 1]
    assert not federation.missed


def test_a_centre_that_starts_after_another_has_finished_gets_its_rounds():
    federation = Federation(seconds=0.05)
    a = federation.centre("a", intervals=grid(2))
    assert [a.mean(0), a.mean(1)] == [None, None]
    a.link.leave()
    b = federation.centre("b", intervals=grid(3))
    assert [b.mean(0), b.mean(1), b.mean(2)] == [2, 2, None]


@pytest.mark.parametrize("changes", [{}, {"directions": ("new",)}, {"intervals": grid(2, -9)}])
def test_a_finished_federation_serves_a_new_run(pool, changes):
    federation = Federation()
    old = [federation.centre(name, intervals=grid(2), scale=50) for name in "ab"]
    assert [means(old, 0), means(old, 1)] == [[50, 50]] * 2
    for centre in old:
        centre.link.leave()
    first = -9 if "intervals" in changes else 0
    waiting = federation.waiting(pool, federation.centre("a", **changes), first)
    assert [federation.centre("b", **changes).mean(first), waiting.result()] == [2, 2]


def test_a_second_pass_is_not_averaged_with_the_first_of_a_slower_centre(pool):
    federation = Federation()
    a, b = (federation.centre(name, intervals=grid(1), exchanges=1) for name in "ab")
    assert means([a, b], 0) == [2, 2]
    a.link.leave()
    second = pool.submit(lambda: federation.centre("a", intervals=grid(1), exchanges=1).mean(0))
    time.sleep(0.2)
    assert not second.done()
    b.link.leave()
    b = federation.centre("b", intervals=grid(1), exchanges=1, scale=5)
    assert [b.mean(0), second.result()] == [3, 3]


def test_a_centre_that_stops_cleanly_in_mid_run_is_waited_for(pool):
    federation = Federation()
    a, b = federation.centre("a"), federation.centre("b")
    assert means([a, b], 0) == [2, 2]
    federation.aggregator.leave("f", "b", may_return=True)
    waiting = federation.waiting(pool, a, 1)
    assert [federation.centre("b").mean(1), waiting.result()] == [2, 2]


def test_a_long_dead_centre_does_not_block_a_new_observation():
    federation = Federation(idle_seconds=0.01)
    federation.centre("a")
    time.sleep(0.02)
    centres = [federation.centre(name, directions=("new",)) for name in "ba"]
    assert means(centres, 0) == [2, 2]


def test_a_removed_member_is_turned_away_and_forgotten(pool):
    federation = Federation("abc")
    a, b, c = map(federation.centre, "abc")
    waiting = federation.waiting(pool, c, 0)
    federation.aggregator.configure(Roster({"f": ["a", "b"]}))
    with pytest.raises(FederationError, match="not a member"):
        waiting.result()
    assert means([a, b], 0) == [2, 2]


def test_memory_is_bounded_while_a_member_never_comes():
    federation = Federation(seconds=0.01, history_bytes=100_000)
    a = federation.centre("a")
    tracemalloc.start()
    sizes = []
    for interval in range(600):
        a.exchange(interval)
        if interval in (100, 599):
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 50 * a.truth.nbytes
    assert 50_000 < federation.status.held_bytes <= 100_000
    b = federation.centre("b")
    assert [b.mean(0), b.mean(599)] == [None, 2]


def test_rounds_that_all_have_passed_are_dropped():
    federation = Federation()
    centres = [federation.centre(name) for name in "ab"]
    held = []
    for interval in range(12):
        means(centres, interval)
        held.append(federation.status.held_bytes)
    assert held[-1] == held[3] > held[0]
