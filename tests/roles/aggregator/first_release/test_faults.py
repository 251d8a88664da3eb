"""A real aggregator that is killed, frozen, stopped or changed under its centres."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from prometheus_client import REGISTRY

from stochcal.errors import FederationError
from stochcal.rpc.clients.aggregator import ConnectionSettings
from stochcal.rpc.clients.first_release.calls import AggregatorLink
from stochcal.rpc.security.authority import Authority
from support.centres import Centre, means, write_model
from support.services import Services, eventually

pytestmark = pytest.mark.slow

PAIR = ("--member=f/a", "--member=f/b")
SCALES = {"a": 1, "b": 3, "c": 8}


@pytest.fixture
def services(tmp_path):
    with Services(tmp_path) as services:
        yield services


@pytest.fixture
def join(services):
    links = []

    def join(address, names, **options):
        centres = []
        for name in names:
            credentials = services.credentials("fusion", name)
            settings = ConnectionSettings(address, "f", credentials, **options)
            links.append(AggregatorLink(settings, retry_seconds=0.05))
            centres.append(Centre(name, links[-1], SCALES[name]).join())
        return centres

    yield join
    for link in links:
        link.leave()


def sent():
    labels = {"peer": "aggregator", "centre": "", "direction": "sent"}
    return REGISTRY.get_sample_value("stochcal_link_bytes_total", labels)


def assert_alone_at_no_cost(centres, intervals):
    """Nothing is averaged, and no contribution is even sent, so that none can time out."""
    for centre in centres:
        centre.link._exchange = None
        assert [centre.mean(interval) for interval in intervals] == [None] * len(intervals)
        del centre.link._exchange


def rejoined(centres):
    return eventually(lambda: all(centre.link.connected for centre in centres))


def test_absent_at_first_then_killed_then_restarted_unnoticed(services, join):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        address = f"127.0.0.1:{unused.getsockname()[1]}"
    centres = join(address, "ab")
    assert_alone_at_no_cost(centres, range(3))

    server = services.start("aggregator", *PAIR, listen=address)
    rejoined(centres)
    assert means(centres, 3) == [2, 2]

    with ThreadPoolExecutor(1) as pool:
        received = server.metric("stochcal_link_bytes_total", direction="received")
        waiting = pool.submit(centres[0].mean, 4)
        eventually(
            lambda: server.metric("stochcal_link_bytes_total", direction="received") > received
        )
        server.kill()
        assert [waiting.result(), centres[1].mean(4)] == [None, None]
    assert_alone_at_no_cost(centres, range(5, 9))
    server.restart()
    rejoined(centres)
    assert means(centres, 9) == [2, 2]

    server.restart()
    assert means(centres, 10) == [2, 2]


def test_frozen(services, join):
    server = services.start("aggregator", *PAIR, "--round-seconds=0.7")
    (a,) = join(server.address, "a", silence_seconds=0.7)
    rejoined([a])
    with server.frozen():
        assert a.mean(0) is None
        (b,) = join(server.address, "b", silence_seconds=0.7)
        assert_alone_at_no_cost([a, b], range(1, 9))
    rejoined([a, b])
    # The stale call may have left one marked as absent, so that it misses a round or two.
    intervals = iter(range(9, 1000))
    eventually(lambda: means([a, b], next(intervals)) == [2, 2])


def test_a_dead_centre_costs_one_deadline(services, join):
    server = services.start("aggregator", *PAIR, "--member=f/c", "--round-seconds=1")
    a, b, c = join(server.address, "abc")
    assert means([a, b, c], 0) == [4, 4, 4]
    for interval in range(1, 6):
        assert means([a, b], interval) == [2, 2]
    assert server.metric("stochcal_aggregator_missed_rounds_total") == 1
    assert server.metric("stochcal_aggregator_absent", centre="c") == 1
    assert [c.mean(interval) for interval in range(1, 6)] == [4] * 5
    assert means([a, b, c], 6) == [4, 4, 4]

    # Both ends count the same bytes, and a round's are those of its arrays.
    before, theirs = sent(), server.metric("stochcal_link_bytes_total", direction="received")
    means([a, b, c], 7)
    theirs = server.metric("stochcal_link_bytes_total", direction="received") - theirs
    assert sent() - before == theirs
    assert 0 < theirs / 3 - a.truth.nbytes - a.weight.nbytes < 64


def test_members_and_the_outside_model_change_without_a_restart(services, join, tmp_path):
    roster = tmp_path / "federations.toml"
    roster.write_text('[federations.f]\nmembers = ["a", "b", "c"]')
    server = services.start("aggregator", "--federations", roster)
    a, b, c = join(server.address, "abc")
    assert means([a, b, c], 0) == [4, 4, 4]

    roster.write_text('[federations.f]\nmembers = ["a", "b"')
    eventually(lambda: server.logged("Keeping the earlier members"))
    assert means([a, b, c], 0, 1) == [4, 4, 4]

    roster.write_text('[federations.f]\nmembers = ["a", "b"]')
    assert means([a, b], 1) == [2, 2]  # They wait for c until it is removed.
    with pytest.raises(FederationError, match="not a member"):
        c.mean(1)
    assert server.metric("stochcal_aggregator_missed_rounds_total") == 0

    write_model(tmp_path / "model.h5")
    roster.write_text('[federations.f]\nmembers = ["a", "b"]\noutside = "model.h5"')
    eventually(lambda: len(server.logged("Members read again")) == 2)
    assert a.mean(2) == 3
    assert a.exchange(2).external


def test_both_ends_move_to_a_new_authority_without_a_restart(services, join, tmp_path):
    server = services.start("aggregator", *PAIR)
    centres = join(server.address, "ab")
    assert means(centres, 0) == [2, 2]

    (server.certs / "tls.crt").write_text("half written")
    eventually(lambda: server.logged("Keeping the earlier certificate"))
    assert join(server.address, "a")[0].link.connected

    old = services.credentials("fusion", "a")
    old.material = lambda material=old.material(): material  # noqa: B008
    new = Authority.create(tmp_path / "new-ca")
    new.issue(server.identity, server.certs, overwrite=True)
    for name in "ab":
        identity = services.credentials("fusion", name).identity
        new.issue(identity, services.certs("fusion", name), overwrite=True)
    channels = [centre.link._connection._channels[-1] for centre in centres]
    assert means(centres, 1) == [2, 2]
    for centre, before in zip(centres, channels, strict=True):
        assert [
            opened.channel is before.channel for opened in centre.link._connection._channels
        ] == [False]

    stale = Centre("a", AggregatorLink(ConnectionSettings(server.address, "f", old)))
    with pytest.raises(FederationError, match="another CA"):
        stale.join()
    stale.link.leave()


def test_sigterm_ends_waits_and_the_process(services, join):
    server = services.start("aggregator", *PAIR, "--round-seconds=600", "--stop-seconds=600")
    (a,) = join(server.address, "a")
    with ThreadPoolExecutor(1) as pool:
        received = server.metric("stochcal_link_bytes_total")
        waiting = pool.submit(a.mean, 0)
        eventually(lambda: server.metric("stochcal_link_bytes_total") > received)
        assert server.stop() == 0
        assert waiting.result() is None
    assert server.records()[-1]["message"] == "Stopped"


def test_three_hundred_centres_wait_at_once(services):
    names = [f"c{index}" for index in range(300)]
    server = services.start("aggregator", *(f"--member=f/{name}" for name in names))
    centres = [
        Centre(
            name,
            AggregatorLink(
                ConnectionSettings(server.address, "f", services.credentials("fusion", name))
            ),
        )
        for name in names
    ]
    for centre in centres[::2]:
        centre.scale = 3
    try:
        assert means([centre.join() for centre in centres], 0) == [2] * 300
    finally:
        for centre in centres:
            centre.link.leave()
