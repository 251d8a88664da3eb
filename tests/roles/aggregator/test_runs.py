"""Which jobs make a run and who is waited for, on a clock that the test moves."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from stochcal.errors import FederationError
from stochcal.planning.agreement import agree
from stochcal.protocol.aggregator import OutOfStepError
from stochcal.protocol.runs import Call, Enrolment, JobMark, Needs, QueuePosition, Subject
from stochcal.roles.aggregator.matching import Relation, relation
from stochcal.roles.aggregator.roster import Roster
from stochcal.roles.aggregator.run import MOST_SETBACKS
from stochcal.roles.aggregator.runs import Runs
from support.centres import DIRECTIONS, SECONDS, START, Centre, grid, offer_for

PATIENCE, INTERVALS = 150, 4
NIGHT = Subject(DIRECTIONS, (1.0, 0.5), (START, START + INTERVALS * SECONDS))
NEXT_NIGHT = replace(NIGHT, span=(START + 86400, START + 90000))
SAME, OTHER, AHEAD = Relation.SAME, Relation.OTHER, Relation.AHEAD


def job(key, **changes):
    return replace(JobMark(key, f"id-{key}", subject=NIGHT), **changes)


def queue(*jobs, later=()):
    return QueuePosition(jobs[-1], jobs[:-1], tuple(later))


A1, A2, B1, B2 = map(job, ("a1", "a2", "b1", "b2"))
MET_A1, MET_B1 = job("a1", partners={"b": "b1"}), job("b1", partners={"a": "a1"})
CASES = {
    "first jobs": (queue(A1), queue(B1), SAME, SAME),
    "another night": (queue(A1), queue(job("b1", subject=NEXT_NIGHT)), OTHER, OTHER),
    "another field": (
        *(queue(A1), queue(job("b1", subject=replace(NIGHT, phase_centre=(1.01, 0.5))))),
        *(OTHER, OTHER),
    ),
    "b is on its second pass": (queue(MET_A1), queue(MET_B1, B2), AHEAD, OTHER),
    "and a was killed before it noted b": (queue(A1), queue(MET_B1, B2), AHEAD, OTHER),
    "and then both are on the second": (queue(A1, A2), queue(MET_B1, B2), SAME, SAME),
    "b cancelled its first or ran it alone": (queue(A1), queue(B1, B2), AHEAD, OTHER),
    "and a has done its first too": (queue(A1, A2), queue(B1, B2), SAME, SAME),
    "b met only a third": (queue(A1), queue(job("b1", partners={"c": "c1"}), B2), AHEAD, OTHER),
    "a keeps no history": (queue(A2), queue(MET_B1, B2), SAME, SAME),
    "b ran another night alone": (queue(A1), queue(job("b1", subject=NEXT_NIGHT), B2), SAME, SAME),
    "b submitted the same again": (queue(A1), queue(job("b1", repeated=True), B2), SAME, SAME),
    "b mended an option": (queue(A1), queue(job("b1", recipe="typo"), B2), SAME, SAME),
    "b lacks the first pass": (
        *(queue(A1, later=[job("a2", recipe="second")]), queue(job("b2", recipe="second"))),
        *(OTHER, OTHER),
    ),
    "one id at both": (queue(job("a1", id="x")), queue(B1, job("b2", id="x")), SAME, SAME),
    "one name": (queue(job("a1", run="x")), queue(B1, job("b2", run="x")), SAME, SAME),
    "two names": (queue(job("a1", run="x")), queue(job("b1", run="y")), OTHER, OTHER),
    "a name used twice": (
        queue(replace(MET_A1, run="x")),
        queue(replace(MET_B1, run="x", done=True), job("b2", run="x")),
        *(AHEAD, OTHER),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_which_jobs_belong_together(case):
    a, b, b_to_a, a_to_b = CASES[case]
    assert (relation("a", a, "b", b), relation("b", b, "a", a)) == (b_to_a, a_to_b)


class Hub:
    """A federation, and its members' calls without any waiting."""

    def __init__(self, members="ab"):
        self.now, self._attempts, self._last = 0, count(), {}
        self.runs = Runs(Roster({"f": list(members)}), PATIENCE, lambda: self.now)

    def enrol(self, centre, position=None, missing=range(INTERVALS), alone=(), chain="", **changes):
        position, rows = position or queue(job(f"{centre}1")), np.arange(INTERVALS)
        description = Centre(centre, **{"intervals": grid(INTERVALS)} | changes).description
        offer = offer_for(description, chain)
        needs = Needs(np.isin(rows, missing), np.isin(rows, alone))
        attempt = str(next(self._attempts))
        self._last[centre] = Enrolment(attempt, position, offer, agree([offer]), description, needs)
        return self.ask(centre)

    def ask(self, centre):
        return self.runs.enrol("f", centre, self._last[centre], 0)

    def wait(self, seconds, asking="", **attending):
        for _ in range(seconds):
            self.now += 1
            for centre in asking:
                self.ask(centre)
            for centre, key in attending.items():
                self.runs.attend("f", centre, [key])
            self.runs.review()

    def add(self, centre, assignment, value=1.0):
        call = Call(0, "", 0, 0)
        return self.runs.meet("f", centre, assignment.session, call, np.array([value]), 0)


def test_a_centre_is_waited_for_while_it_shows_life_and_then_for_the_patience():
    hub = Hub()
    assert hub.enrol("a").waiting_for == ("b",)
    hub.wait(5 * PATIENCE, "a", b="some job")
    hub.wait(PATIENCE - 1, "a")
    assert hub.ask("a").waiting_for == ("b",)
    hub.wait(1)
    assert "no sign of life for 150 s" in hub.ask("a").assignment.absent["b"]


def test_a_frozen_aggregator_gives_nobody_up():
    hub = Hub()
    hub.enrol("a")
    hub.now += 10 * PATIENCE
    hub.wait(1)
    assert hub.ask("a").waiting_for == ("b",)


def test_another_job_is_no_sign_of_life_for_the_one_that_is_in_the_run():
    hub = Hub()
    hub.enrol("a")
    assignment = hub.enrol("b").assignment
    hub.wait(2 * PATIENCE, a="a1", b="b1")
    assert hub.add("a", assignment) is None
    assert hub.runs.state("f").runs[0].centres[0].waiting_for == ("b",)
    hub.wait(PATIENCE + 1, a="a1", b="b2")
    with pytest.raises(OutOfStepError):
        hub.add("a", assignment)
    assert hub.enrol("a").assignment.centres.tolist() == [1] * INTERVALS


def test_after_a_restart_all_solve_what_any_lacks_and_what_was_solved_alone():
    hub = Hub()
    hub.enrol("a")
    first = hub.enrol("b").assignment
    assert hub.enrol("b", missing=[2, 3]).waiting_for == ("a",)
    with pytest.raises(OutOfStepError):
        hub.add("a", first)
    second = hub.enrol("a", missing=[3], alone=[0]).assignment
    assert second.solve.tolist() == hub.ask("b").assignment.solve.tolist() == [1, 0, 1, 1]
    assert hub.add("a", second, 2) is None
    assert [hub.add(name, second, 3).sum.values[0] for name in "baab"] == [5] * 4
    assert not hub.runs.finish("f", "a", "a1", second.session, 0)
    assert all(hub.runs.finish("f", name, f"{name}1", second.session, 0) for name in "bab")
    assert hub.runs.state("f").runs == ()
    assert hub.enrol("a", missing=[]).assignment.session == ""  # killed just then


def test_a_centre_that_has_gone_on_is_not_waited_for_and_the_next_jobs_meet():
    hub = Hub()
    assert hub.enrol("b", queue(B1, B2)).waiting_for == ("a",)
    assert "later job" in hub.enrol("a", queue(A1)).assignment.absent["b"]
    hub.wait(2 * PATIENCE, "b", a="a1")
    assert hub.enrol("a", queue(A1, A2)).assignment.partners == {"b": "b2"}


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_of_two_centres_that_wait_for_each_other_the_one_behind_goes_on(order):
    hub = Hub()
    positions = {"a": queue(A1, later=[A2]), "b": queue(job("b2", subject=NEXT_NIGHT))}
    for name in order:
        hub.enrol(name, positions[name])
        hub.wait(1)
    hub.wait(10, "ab")
    assert "another night" in hub.ask("a").assignment.absent["b"]
    assert hub.ask("b").waiting_for == ("a",)


def test_a_dead_site_does_not_keep_the_next_field_from_starting():
    hub = Hub()
    hub.enrol("a")
    hub.enrol("b")
    field = replace(NIGHT, directions=("new",))
    hub.enrol("a", queue(MET_A1, job("a2", subject=field)), directions=("new",))
    assert hub.enrol("b", queue(job("b2", subject=field)), directions=("new",)).assignment.partners
    hub.wait(PATIENCE + 1, a="a2", b="b2")
    assert len(hub.runs.state("f").runs) == 1


def test_centres_that_share_no_time_are_of_one_run_through_a_third():
    hub, firsts = Hub("abc"), {"a": 0, "c": 6, "b": 3}
    for name, first in firsts.items():
        own = grid(INTERVALS, first)
        subject = replace(NIGHT, span=(own[0, 0], own[-1, 1]))
        hub.enrol(name, queue(job(f"{name}1", subject=subject)), intervals=own)
    assert hub.ask("b").assignment.centres.tolist() == [2, 1, 1, 2]


@pytest.mark.parametrize(
    ("changes", "complaint"), [({"basis_terms": 2}, "basis terms"), ({"chain": "tec"}, "chain")]
)
def test_a_job_that_differs_is_refused_and_can_be_mended(changes, complaint):
    hub = Hub()
    hub.enrol("a")
    with pytest.raises(FederationError, match=complaint):
        hub.enrol("b", **changes)
    assert hub.ask("a").waiting_for == ("b",)
    assert hub.enrol("b").assignment.partners == {"a": "a1"}


def test_jobs_that_began_on_other_intervals_go_on_apart():
    hub = Hub()
    hub.enrol("a")
    assert hub.enrol("b", intervals=grid(INTERVALS) + 10).assignment.absent == {
        "a": "it began on other intervals"
    }
    assert hub.ask("a").assignment.absent.keys() == {"b"}


def test_a_job_that_keeps_crashing_does_not_hold_the_others_for_ever():
    hub = Hub()
    for _ in range(MOST_SETBACKS):
        hub.enrol("b")
        assert hub.enrol("a").assignment.partners
    assert not hub.enrol("b").assignment.partners
    assert "kept starting again" in hub.enrol("a").assignment.absent["b"]


def test_a_centre_whose_values_are_refused_is_named_to_the_others():
    hub = Hub()
    hub.enrol("a")
    with pytest.raises(FederationError, match="centre b"):
        hub.add("b", hub.enrol("b").assignment, np.inf)
    assert hub.enrol("a").assignment.absent == {"b": "what it sent was refused"}
