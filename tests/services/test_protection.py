"""Revocation and the rate limit, at services that are running."""

import shutil

import pytest

from compatibility.versions import FIRST
from stochcal.client import Client
from stochcal.errors import FederationError, InputError
from stochcal.rpc.security.identity import Identity
from stochcal.rpc.security.register import find
from support.cluster import assert_same_output, start_site
from support.services import Services


@pytest.fixture
def own(tmp_path):
    """Services under a CA of their own."""
    with Services(tmp_path) as services:
        yield services


def revoke(services, certs, *servers):
    shutil.copy(services.authority.revoke(find(services.authority.folder, str(certs))), *servers)


@pytest.mark.slow
def test_each_service_takes_up_a_revocation_without_a_restart(own, data, root, tmp_path):
    hub = own.start("aggregator", "--member=deep/north")
    site = start_site(own, "north", [root], fusion=("--aggregator", hub.address))
    options = {"federation": "deep", "interval_slots": 24, "solutions_only": True}
    site.client.wait(site.submit(data, "sb0.ms", id="before", **options))

    lost = own.authority.issue(Identity("client", "north"), tmp_path / "lost")
    with Client(site.fusion.address, lost) as thief:
        assert thief.jobs()
        revoke(own, lost, site.fusion.certs)
        with pytest.raises(InputError, match="has been revoked"):
            thief.jobs()

    revoke(own, site.fusion.certs, hub.certs)
    with pytest.raises(FederationError, match="has been revoked"):
        site.client.wait(site.submit(data, "sb0.ms", id="abroad", **options))
    revoke(own, site.fusion.certs, site.agents[0].certs)
    assert "has been revoked" in site.client.agents()[0].error

    own.authority.issue(site.fusion.identity, site.fusion.certs, overwrite=True)
    site.client.resume("abroad")
    site.client.wait("abroad")
    revoke(own, hub.certs, site.fusion.certs)
    with pytest.raises(FederationError, match=r"aggregator.*its certificate has been revoked"):
        site.client.wait(site.submit(data, "sb0.ms", id="after", **options))


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_released_fusion_service_survives_being_limited(own, data, root, reference, tmp_path):
    if (released := FIRST.version()) is None:
        pytest.skip("this copy of the repository lacks the released commit")

    def calibrate(name, *limit):
        agent = own.start("agent", "--data-root", root, *limit, centre="north")
        options = ("--certs", own.certs("fusion", "north"), "--state-dir", tmp_path / name)
        with (
            released.serve("fusion", *options, "--agent", agent.address) as fusion,
            Client(fusion.address, own.certs("client", "north")) as client,
        ):
            job = client.submit([f"{data.name}/*.ms"], data.settings(output_column=name))
            client.wait(job.id)
        return agent

    # That service may end an interval a step later than this one, so it is its own reference.
    calibrate("RESIDUAL_DATA")
    agent = calibrate("LIMITED", "--calls-per-second", 8)
    assert agent.metric("stochcal_limited_calls_total", peer="fusion", action="delayed") > 10
    assert len(agent.logged("Opened")) == len(agent.logged("is slowed down")) == 1
    assert_same_output(data, data, "LIMITED")
    assert data.inputs() == reference.inputs()
    assert data.score("LIMITED") == pytest.approx(reference.score(), abs=0.05)
