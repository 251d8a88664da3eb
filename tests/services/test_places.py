"""A centre's record of its federated jobs."""

import json

import pytest

from stochcal.errors import SettingsError
from stochcal.protocol.runs import Subject
from stochcal.rpc.v1.fusion_pb2 import SubmitRequest
from stochcal_fusion.history import JobHistory

NIGHT = Subject(("x",), (1.0, 0.5), (0.0, 100.0))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.json"


def submit(history, job, **settings):
    request = SubmitRequest(id=job, federation="f", settings_json=json.dumps(settings))
    history.submit(request, NIGHT.directions)


def test_the_record_outlasts_a_restart_and_the_removal_of_a_job_that_ran(path):
    active = set("abcd")
    history = JobHistory(path, lambda: active)
    for job in "abcd":
        submit(history, job)
    active -= set("ab")
    history.introduce("a", NIGHT, "data")
    history.record_partners("a", {"south": "key"})
    history.introduce("c", NIGHT, "data")
    before = history.position("c")
    assert [(other.id, other.subject) for other in before.earlier] == [("a", NIGHT), ("b", NIGHT)]
    assert [other.id for other in before.later] == ["d"]
    assert JobHistory(path, lambda: active).position("c") == before
    history.remove("a")
    history.remove("b")
    assert JobHistory(path, lambda: active).position("c").earlier == before.earlier[:1]


def test_a_job_repeats_another_only_if_that_had_ended_with_the_same_options_and_data(path):
    active = set()
    history = JobHistory(path, lambda: active)
    for job, options in {"same": {}, "options": {"rho": 2}, "data": {}, "queued": {}}.items():
        submit(history, job, **options)
    history.introduce("data", NIGHT, "other data")
    active.add("queued")
    submit(history, "new", overwrite=True, threads=3)
    history.introduce("new", NIGHT, "data")
    assert [other.id for other in history.position("new").earlier if other.repeated] == ["same"]


def test_an_id_keeps_its_partners_unless_it_is_used_for_other_data(path):
    history = JobHistory(path, set)
    submit(history, "a")
    history.introduce("a", NIGHT, "data")
    history.record_partners("a", {"south": "key"})
    submit(history, "a", require_federation=True)
    assert history.position("a").job.partners == {"south": "key"}
    history.introduce("a", Subject(("x",), (1.0, 0.5), (500.0, 600.0)), "data")
    assert not history.position("a").job.partners


@pytest.mark.parametrize(
    ("text", "complaint"), [('{"version": 2}', "format 2"), ("[1", "cannot be read"), ("7", "read")]
)
def test_a_newer_or_damaged_record_is_refused(path, text, complaint):
    path.write_text(text)
    with pytest.raises(SettingsError, match=complaint):
        JobHistory(path, set)
