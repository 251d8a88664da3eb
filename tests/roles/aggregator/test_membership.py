"""A job's link to a real aggregator that restarts, is too old, has no runs or has another CA."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import grpc
import numpy as np
import pytest

from stochcal.errors import FederationError, StochcalError
from stochcal.planning.agreement import agree
from stochcal.protocol.aggregator import OutOfStepError
from stochcal.protocol.runs import Needs
from stochcal.roles.fusion.participant import Participant
from stochcal.rpc.clients.aggregator import ConnectionSettings
from stochcal.rpc.clients.federation import FederationLink
from stochcal.rpc.security.credentials import Credentials
from support.centres import (
    START,
    Centre,
    OnlyJob,
    grid,
    offer_for,
    together,
    write_model,
)
from support.services import Services

NEEDS = Needs(np.ones(2, bool), np.zeros(2, bool))


class Site:
    def __init__(self, address, credentials, range_hz=(1e8, 2e8)):
        job, settings = credentials.identity.centre, ConnectionSettings(address, "f", credentials)
        self.link = FederationLink(settings, job, OnlyJob(job), lambda: False)
        centre = Centre("", Participant(self.link), intervals=grid(2), basis_range_hz=range_hz)
        self.link.introduce(offer_for(centre.description, "tec"), "")
        self.federation = centre.join().link

    def agree(self):
        self.agreement = self.link.agree()
        return self.agreement

    def solve(self, values):
        """As a job does. Returns the sums, and how often the interval was begun."""
        for attempt in range(1, 5):
            self.federation.reset()
            try:
                self.link.begin(self.agreement, NEEDS)
                sums = [
                    self.federation.add(START, index, row) for index, row in enumerate(values())
                ]
                self.link.finish()
            except OutOfStepError:
                continue
            return sums, attempt
        raise AssertionError("The interval never ended")


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    with Services(tmp_path_factory.mktemp("links")) as services:
        yield services


@pytest.fixture(scope="module")
def server(services):
    return services.start("aggregator", "--member=f/a", "--member=f/b")


def test_large_sums_are_begun_again_when_the_aggregator_restarts(services, server):
    ranges = {"a": (1e8, 1.1e8), "b": (2e8, 2.01e8)}
    sites = [
        Site(server.address, services.credentials("fusion", n), hz) for n, hz in ranges.items()
    ]
    assert [agreement.range_hz for agreement in together(*(s.agree for s in sites))] == [
        (1e8, 2.01e8)
    ] * 2
    values, faults = np.random.default_rng(0).normal(size=(2, 2, 2_000_000)), [server.restart]

    def interrupted():
        yield values[1, 0]
        while faults:
            faults.pop()()
        yield values[1, 1]

    found = together(
        partial(sites[0].solve, lambda: values[0]), partial(sites[1].solve, interrupted)
    )
    for site, (sums, attempts) in zip(sites, found, strict=True):
        assert (attempts, [total.centres for total in sums]) == (2, [2, 2])
        np.testing.assert_array_equal([total.values for total in sums], values[0] + values[1])
        site.link.leave()


def test_an_aggregator_that_lacks_the_calls_is_refused_in_plain_words():
    with ThreadPoolExecutor(1) as pool:
        old = grpc.server(pool)
        address = f"127.0.0.1:{old.add_insecure_port('127.0.0.1:0')}"
        old.start()
        site = Site(address, Credentials(None, "fusion", "a", plaintext=True))
        with pytest.raises(FederationError, match=r"first release.*chain of terms.*Upgrade"):
            site.agree()
        site.link.leave()
        old.stop(0)


@pytest.mark.parametrize("resumed", [False, True])
def test_a_job_turns_to_rounds_whichever_call_finds_no_run(services, tmp_path, resumed):
    write_model(tmp_path / "model.h5")
    roster = tmp_path / "federations.toml"
    roster.write_text('[federations.f]\nmembers = ["a"]\noutside = "model.h5"')
    address = services.start("aggregator", "--federations", roster).address
    settings = ConnectionSettings(address, "f", services.credentials("fusion", "a"), required=True)
    link = FederationLink(settings, "a", OnlyJob("a"), lambda: False)
    centre = Centre("a", Participant(link), intervals=grid(51)).join()
    link.introduce(offer := offer_for(centre.description), "")
    if not resumed:  # A job that has checkpoints keeps its axes, and does not ask.
        assert link.agree() is None
    assert link.begin(agree([offer]), Needs(np.ones(51, bool), np.zeros(51, bool))).solve.all()
    assert ([centre.mean(0), centre.mean(2)], link.warnings()) == ([1, 3], [])
    with pytest.raises(StochcalError, match="--require-federation"):
        centre.mean(50)  # far beyond the model
    link.suspend()
    with pytest.raises(OutOfStepError):
        centre.mean(1)
    link.leave()


@pytest.mark.slow
def test_a_certificate_of_another_authority_fails_the_job(services, server, tmp_path):
    with Services(tmp_path) as others:
        ours = [others.certs("fusion", "a"), services.foreign_certs("fusion", "a")]

    def refused(folder):
        site = Site(server.address, Credentials(folder, "fusion"))
        with pytest.raises(FederationError, match="certificate"):
            site.agree()
        site.link.leave()

    together(*(partial(refused, folder) for folder in ours))
