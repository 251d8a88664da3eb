"""The guard and the connection, around a small service on a real socket."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from grpc_health.v1 import health_pb2 as wire

from stochcal import errors
from stochcal.rpc.clients import channel
from stochcal.rpc.options import MAX_MESSAGE_BYTES
from stochcal.rpc.security.authority import Authority
from stochcal.rpc.security.credentials import Credentials
from stochcal.rpc.security.identity import Identity
from stochcal.rpc.server import runner
from stochcal.rpc.status import MessageError, RefusedError
from support.bench import check, watch
from support.services import eventually

KINDS = [kind for kind in vars(errors).values() if isinstance(kind, type)]


def test_errors_keep_their_type_and_text(bench):
    connection = bench.connect(bench.serve())
    for kind in KINDS:
        for call in (check, watch):
            with pytest.raises(kind, match=r"^Z̄ is wrongé+\.\.\.$") as caught:
                call(connection, kind.__name__)
            assert type(caught.value) is kind
    with pytest.raises(errors.StochcalError, match="KeyError in Check; see its log") as caught:
        check(connection, "bug")
    assert "secret" not in str(caught.value)
    with pytest.raises(errors.UnavailableError, match="No answer in time from the agent of"):
        check(connection, "sleep0.3", timeout=0.05)
    with pytest.raises(MessageError, match="limit of 64 MiB"):
        check(connection, "x" * MAX_MESSAGE_BYTES)


def test_each_method_has_its_roles_and_a_centre_serves_only_itself(bench):
    address = bench.serve()
    client = bench.connect(address, bench.services.credentials("client", "north"))
    assert watch(client) == [2, 1]
    with pytest.raises(RefusedError, match="open to fusion"):
        check(client)
    with pytest.raises(RefusedError, match="open to no"), client.stub() as stub:
        stub.List(wire.HealthListRequest(), timeout=20)
    with pytest.raises(RefusedError, match="own centre only"):
        watch(bench.connect(address, bench.services.credentials("fusion", "south")))
    assert bench.servicer.callers == [Identity("client", "north")]


def test_a_server_is_known_by_role_and_centre_under_any_address(bench):
    address = bench.serve()
    assert check(bench.connect(address)) == 1
    assert check(bench.connect(address.replace("127.0.0.1", "localhost"))) == 1
    assert check(bench.connect(bench.serve(address="127.0.0.2:0"))) == 1
    for where, who in [
        (address, Identity("agent", "south")),
        (address, Identity("fusion", "north")),
        (address, Identity("aggregator")),
    ]:
        with pytest.raises(errors.UnavailableError, match="certificate is for that role"):
            check(bench.connect(where, server=who))
    assert len(bench.servicer.callers) == 3


def test_a_certificate_that_expires_on_an_open_connection(bench, tmp_path):
    address = bench.serve()
    identity = Identity("fusion", "north")
    folder = bench.services.authority.issue(identity, tmp_path / "brief", days=2.5 / 86400)
    connection = bench.connect(address, Credentials(folder))
    assert check(connection) == 1
    with pytest.raises(RefusedError, match="expired"):
        eventually(lambda: not check(connection))
    bench.services.authority.issue(identity, folder, overwrite=True)
    assert check(connection) == 1


def test_rotation_spares_a_call_in_progress_and_closing_ends_it(bench):
    connection = bench.connect(bench.serve())
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(check, connection, "sleep0.3")
        eventually(lambda: bench.servicer.callers)
        folder = bench.services.certs("fusion", "north")
        bench.services.authority.issue(Identity("fusion", "north"), folder, overwrite=True)
        assert [check(connection), slow.result()] == [1, 1]
        slow = pool.submit(check, connection, "sleep2")
        eventually(lambda: len(bench.servicer.callers) == 3)
        connection.close()
        with pytest.raises(errors.CancelledError):
            slow.result()


def test_two_authorities_can_overlap(bench, tmp_path):
    address = bench.serve()
    old, new = bench.services.authority, Authority.create(tmp_path / "new")
    both = b"".join((authority.folder / "ca.crt").read_bytes() for authority in (old, new))
    (new.folder / "ca.crt").write_bytes(both)
    moved = Authority(new.folder).issue(Identity("fusion", "north"), tmp_path / "moved")
    with pytest.raises(errors.UnavailableError):
        check(bench.connect(address, Credentials(moved)))
    (bench.services.certs("agent", "north") / "ca.crt").write_bytes(both)
    assert check(bench.connect(address, Credentials(moved))) == 1
    assert check(bench.connect(address)) == 1


def test_a_long_call_outlasts_many_pings(bench, monkeypatch):
    # Both ends' own ping periods, 15 times shorter. gRPC pings once a second at most.
    def faster(options):
        pings = ("grpc.keepalive_time_ms", "grpc.http2.min_ping_interval_without_data_ms")
        return [(key, value // 15 if key in pings else value) for key, value in options]

    monkeypatch.setattr(runner, "SERVER_OPTIONS", faster(runner.SERVER_OPTIONS))
    monkeypatch.setattr(channel, "CHANNEL_OPTIONS", faster(channel.CHANNEL_OPTIONS))
    assert check(bench.connect(bench.serve()), "sleep4.5") == 1


def test_plaintext_believes_the_caller(bench):
    address = bench.serve(Credentials(None, "agent", plaintext=True))
    connection = bench.connect(address, Credentials(None, "fusion", "south", plaintext=True))
    assert [check(connection), watch(connection)] == [1, [2, 1]]
    assert set(bench.servicer.callers) == {Identity("fusion", "south")}
    with pytest.raises(errors.LostStateError):
        check(connection, "LostStateError")
    with pytest.raises(errors.UnavailableError):
        check(bench.connect(address))


def test_the_aggregators_link_is_never_plaintext_beyond_loopback():
    with pytest.raises(errors.SettingsError, match="only on loopback"):
        channel.check_plaintext("aggregator.invalid:7440", Identity("aggregator"))


def test_a_port_is_not_shared(bench):
    with pytest.raises(errors.SettingsError, match="port is taken"):
        bench.serve(address=bench.serve())
