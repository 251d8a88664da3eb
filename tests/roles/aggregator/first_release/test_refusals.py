"""Callers that a real aggregator refuses, while a federation goes on beside them."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import grpc
import numpy as np
import pytest
from grpc import StatusCode

from stochcal.errors import FederationError
from stochcal.rpc.clients.aggregator import ConnectionSettings
from stochcal.rpc.clients.first_release.calls import AggregatorLink
from stochcal.rpc.codec import aggregator as codec
from stochcal.rpc.options import MAX_MESSAGE_BYTES
from stochcal.rpc.security.credentials import IDENTITY_KEY
from stochcal.rpc.v1 import aggregator_pb2 as wire
from support.centres import Centre, grid, means, together
from support.services import Services, eventually, raw_channel

MEMBERS = ("run/a", "run/b", "side/c", "pair/a", "pair/c", "large/a", "large/b")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Services(tmp_path_factory.mktemp("refusals")) as services:
        server = services.start("aggregator", *(f"--member={member}" for member in MEMBERS))
        links = []

        def centre(federation, name, role="fusion", **changes):
            links.append(
                AggregatorLink(
                    ConnectionSettings(server.address, federation, services.credentials(role, name))
                )
            )
            return Centre(name, links[-1], **changes)

        def call(method, data, certs, metadata=None):
            trust = services.authority.folder
            with raw_channel(server.address, server.identity, trust, certs) as channel:
                method = channel.unary_unary(f"/stochcal.v1.AggregatorService/{method}")
                try:
                    method(data, timeout=20, metadata=metadata)
                except grpc.RpcError as error:
                    return error.code()
                return StatusCode.OK

        running = [
            centre("run", name, scale=scale, intervals=grid(20_000)).join()
            for name, scale in (("a", 1), ("b", 3))
        ]
        results, stop = [], threading.Event()

        def run():
            while not stop.wait(0.02):
                results.append(means(running, *divmod(len(results), 2)))

        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(run)
            yield SimpleNamespace(
                services=services, server=server, centre=centre, call=call, results=results, job=job
            )
            stop.set()
        for link in links:
            link.leave()


@pytest.fixture(autouse=True)
def the_running_federation_is_unharmed(site):
    yield
    done = len(site.results)
    eventually(lambda: len(site.results) > done + 1 or site.job.done())
    assert not site.job.done(), site.job.exception()
    assert all(result == [2, 2] for result in site.results)


def requests(site, federation="run"):
    """One of each call. Any of them, if it were taken as centre a's, would spoil the average."""
    posed = Centre("a", scale=100, intervals=grid(20_000))
    description = codec.encode_description(Centre("a", intervals=grid(1)).description)
    contribution = posed.contribution(*divmod(len(site.results), 2))
    return {
        "Join": wire.JoinRequest(federation=federation, description=description),
        "Exchange": codec.encode_contribution(federation, contribution),
        "Leave": wire.LeaveRequest(federation=federation),
    }


def outcomes(site, certs, metadata=None, federation="run"):
    calls = requests(site, federation).items()
    return {
        site.call(name, request.SerializeToString(), certs, metadata) for name, request in calls
    }


def test_these_calls_succeed_for_a_member(site):
    certs = site.services.certs("fusion", "c")
    assert site.call("Join", requests(site, "side")["Join"].SerializeToString(), certs) == (
        StatusCode.OK
    )


def test_no_certificate(site):
    assert outcomes(site, None) == {StatusCode.UNAVAILABLE}


def test_no_tls(site):
    with grpc.insecure_channel(site.server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        leave = channel.unary_unary("/stochcal.v1.AggregatorService/Leave")
        assert leave.future(b"", timeout=20).code() == StatusCode.UNAVAILABLE


def test_another_authoritys_certificate(site):
    assert outcomes(site, site.services.foreign_certs("fusion", "a")) == {StatusCode.UNAVAILABLE}


def test_an_expired_certificate(site):
    assert outcomes(site, site.services.expired_certs("fusion", "a")) == {StatusCode.UNAVAILABLE}


@pytest.mark.parametrize("identity", [("agent", "a"), ("client", "a"), ("aggregator",)])
def test_the_wrong_role(site, identity):
    assert outcomes(site, site.services.certs(*identity)) == {StatusCode.PERMISSION_DENIED}


def test_a_non_member(site):
    for name, federation in (("stranger", "run"), ("c", "run"), ("a", "unknown")):
        certs = site.services.certs("fusion", name)
        assert outcomes(site, certs, None, federation) == {StatusCode.PERMISSION_DENIED}


def test_a_centre_posing_as_another(site):
    claim = [(IDENTITY_KEY, "stochcal://fusion/a")]
    certs = site.services.certs("fusion", "c")
    assert outcomes(site, certs, claim) == {StatusCode.PERMISSION_DENIED}
    # Within a federation of its own, what it sends counts as its own.
    a, c = site.centre("pair", "a").join(), site.centre("pair", "c", scale=5).join()
    data = codec.encode_contribution("pair", c.contribution(0)).SerializeToString()
    found = together(lambda: site.call("Exchange", data, certs, claim), lambda: a.mean(0))
    assert found == [StatusCode.OK, 3]


def test_an_oversized_message(site):
    data = bytes(MAX_MESSAGE_BYTES + 1)
    certs = site.services.certs("fusion", "a")
    assert site.call("Exchange", data, certs) == StatusCode.RESOURCE_EXHAUSTED


def test_malformed_messages(site):
    certs = site.services.certs("fusion", "a")
    cut, infinite = (requests(site)["Exchange"] for _ in range(2))
    cut.z.data = cut.z.data[:-1]
    infinite.z.data = np.full(len(infinite.z.data) // 8, np.inf).tobytes()
    for method, data, code in [
        ("Exchange", b"\xff\xff\xff", StatusCode.INVALID_ARGUMENT),
        ("Exchange", b"", StatusCode.INVALID_ARGUMENT),
        ("Exchange", cut.SerializeToString(), StatusCode.INVALID_ARGUMENT),
        ("Exchange", infinite.SerializeToString(), StatusCode.FAILED_PRECONDITION),
        (
            "Join",
            wire.JoinRequest(federation="run").SerializeToString(),
            StatusCode.INVALID_ARGUMENT,
        ),
    ]:
        assert site.call(method, data, certs) == code


def test_the_link_reports_refusals_as_federation_errors(site):
    for centre, message in [
        (site.centre("run", "c"), "not a member"),
        (site.centre("run", "a", role="agent"), "open to fusion"),
        (site.centre("run", "a", directions=("east",)), "'east' are only here"),
    ]:
        with pytest.raises(FederationError, match=message):
            centre.join()
        centre.link.leave()


def test_the_largest_array_goes_through_and_a_larger_one_is_refused_at_once(site):
    stations, directions = (tuple(map(str, range(count))) for count in (512, 128))
    large = {"stations": stations, "directions": directions, "polarised": (False,) * 128}
    z = np.random.default_rng(0).normal(size=(128, 3, 512, 2, 2)).astype(complex)
    centres = [site.centre("large", name) for name in "ab"]
    for centre, scale in zip(centres, (1, 3), strict=True):
        centre.link.join(replace(centre.description, **large))
        centre.truth, centre.scale, centre.weight = z, scale, np.tile(np.eye(3), (128, 1, 1))
    assert means(centres, 0) == [2, 2]

    large |= {"stations": tuple(map(str, range(1024))), "basis_terms": 12}
    with pytest.raises(FederationError, match=r"96\.1 MiB, over the limit of 64 MiB"):
        centre.link.join(replace(centre.description, **large))
