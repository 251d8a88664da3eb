"""What `stochcal cluster` decides and refuses before it starts a container."""

import pytest
from casacore.tables import table

from stochcal.config import ResourceSettings
from stochcal.errors import InputError
from stochcal.rpc.security.authority import Authority
from stochcal.rpc.security.credentials import read_material
from stochcal.rpc.security.identity import Identity
from stochcal.simulate import Scenario, simulate
from stochcal_cli.cluster import keys
from stochcal_cli.cluster.plan import make_plan
from stochcal_cli.main import main


@pytest.fixture
def folder(tmp_path):
    """Five subbands, whose names sort against their frequencies."""
    observation = simulate(Scenario(preset="micro", subbands=5, slots=2), tmp_path / "data")
    (observation.folder / "deep").mkdir()
    for ms, name in zip(observation.ms, ("e", "deep/d", "c", "b", "a"), strict=True):
        ms.rename(observation.folder / name)
    return observation.folder


def plan(folder, centres=1, agents=1, **resources):
    return make_plan(folder, centres, agents, folder / "state", ResourceSettings(**resources))


def test_sets_are_split_by_frequency_and_resources_shared(folder):
    with table(str(folder / "c"), readonly=False, ack=False) as ms:
        ms.renamecol("DATA", "OTHER")
    made = plan(folder, 2, 2, memory="1GB", threads=6)
    assert made.centres == {"centre1": ("e", "deep/d", "c"), "centre2": ("b", "a")}
    agents = [service for service in made.services if service.identity.role == "agent"]
    assert [agent.networks for agent in agents] == [("centre1",)] * 2 + [("centre2",)] * 2
    assert {(a.settings["memory"], a.settings["threads"]) for a in agents} == {("250000000B", "2")}


def test_one_centre_needs_no_aggregator_and_the_folder_may_be_a_set(folder):
    made = plan(folder / "a")
    assert (made.folder, made.centres) == (folder, {"centre1": ("a",)})
    assert [service.identity.role for service in made.services] == ["fusion", "agent"]


def test_a_set_linked_from_outside_is_not_left_out_in_silence(folder, caplog):
    (folder / "deep" / "link").symlink_to(folder / "a")
    assert plan(folder / "deep").centres == {"centre1": ("d",)}
    assert "link is left out" in caplog.text


def test_bad_folders(folder):
    (folder / "empty").mkdir()
    for arguments, complaint in (
        ((folder, 3, 2), "5 MS.*Lower --centres"),
        ((folder / "empty",), "no MS in"),
        ((folder / "sky.txt",), "not a folder"),
    ):
        with pytest.raises(InputError, match=complaint):
            plan(*arguments)


def test_a_bad_name_and_an_absent_engine(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none.sock")
    assert main(["cluster", "down", "--name", "A=b"]) == 2
    assert "--name is 'A=b'" in capsys.readouterr().err
    assert main(["cluster", "status"]) == 1
    assert "Cannot reach Docker" in capsys.readouterr().err


def test_keys_are_kept_until_they_near_their_end(tmp_path):
    holders = dict.fromkeys(("kept", "old"), Identity("agent", "north"))
    keys.provide(tmp_path, holders)
    Authority(tmp_path / "ca").issue(holders["old"], tmp_path / "old", 10, overwrite=True)
    before = {name: read_material(tmp_path / name) for name in holders}
    keys.provide(tmp_path, holders)
    assert read_material(tmp_path / "kept") == before["kept"]
    assert (read_material(tmp_path / "old").expires - before["old"].expires).days > 300
