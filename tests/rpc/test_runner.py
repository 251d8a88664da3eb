"""What the runner gives every service, shown on a real aggregator."""

import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from stochcal.errors import UnavailableError
from stochcal.rpc.clients.aggregator import ConnectionSettings
from stochcal.rpc.clients.first_release.calls import AggregatorLink
from stochcal.rpc.options import split_address
from stochcal_cli.main import main
from support.centres import Centre
from support.services import STOCHCAL, Services, eventually, raw_channel


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    with Services(tmp_path_factory.mktemp("runner")) as services:
        yield services


@pytest.fixture(scope="module")
def server(services):
    config = services.folder / "aggregator.toml"
    config.write_text('member = ["file/a"]\nround-seconds = 7\nmetrics = "127.0.0.3:0"')
    environment = {"STOCHCAL_MEMBER": "variable/a", "STOCHCAL_METRICS": "127.0.0.2:0"}
    return services.start("aggregator", "--config", config, environment=environment)


def test_a_flag_beats_the_environment_which_beats_the_file(services, server):
    assert server.metrics_address.startswith("127.0.0.1:")
    link = AggregatorLink(
        ConnectionSettings(server.address, "variable", services.credentials("fusion", "a"))
    )
    Centre("a", link).join()
    assert link._round_seconds == 7
    link.leave()
    (record,) = server.logged("Joined")
    assert (record["role"], record["federation"], record["level"]) == (
        "aggregator",
        "variable",
        "info",
    )
    assert server.metric("stochcal_calls_total", method="Join", code="OK") == 1


def test_health_and_reflection(services, server):
    assert server.get("/healthz") == "serving\n"
    expires = services.credentials("aggregator").material().expires.timestamp()
    eventually(lambda: server.metric("stochcal_certificate_expiry_seconds") == expires)
    certs = services.certs("client", "a")
    with raw_channel(server.address, server.identity, certs, certs) as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        assert "stochcal.v1.AggregatorService" in database.get_services()
        file = database.FindFileContainingSymbol("stochcal.v1.AggregatorService")
        calls = " ".join(method.name for method in file.service[0].method)
        assert calls == "Join Exchange Leave Attend Enrol Meet Finish Status"


def test_many_connections_at_once_also_while_the_certificate_is_renewed(tmp_path):
    def connect(number):
        if number == 4000:
            services.authority.issue(server.identity, server.certs, overwrite=True)
        with socket.create_connection(split_address(server.address), timeout=60) as link:
            link.shutdown(socket.SHUT_WR)
            link.recv(100)

    with Services(tmp_path) as services, ThreadPoolExecutor(8) as pool:
        server = services.start("aggregator", "--member", "one/a")
        list(pool.map(connect, range(8000)))
        assert len(server.logged("Using a new certificate")) == 1
        assert server.stop() == 0


def test_the_probe(services, server, monkeypatch):
    fusion = ["probe", server.address, "--certs", str(services.certs("fusion", "a"))]
    assert main([*fusion, "--role", "aggregator"]) == 0
    assert main(fusion) == 1
    assert main(["probe", server.address]) == 2
    monkeypatch.setenv("STOCHCAL_CERTS", str(server.certs))
    monkeypatch.setenv("STOCHCAL_LISTEN", server.address)
    with server.frozen():
        assert main(["probe", "--timeout", "0.2"]) == 1
    code = (
        "import sys; from stochcal_cli.main import main; "
        "sys.exit(main(['probe']) or 'numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_service_that_cannot_start_says_why(services):
    with pytest.raises(UnavailableError, match="only on loopback"):
        services.start("aggregator", "--member=f/a", tls=False, listen="aggregator.invalid:0")
    run = subprocess.run([*STOCHCAL, "aggregator", "--member=f/a"], capture_output=True, text=True)
    assert run.returncode == 2
    assert run.stderr.startswith("Error: Links use mutual TLS")


def test_a_launched_service_stops_when_its_parent_is_killed(tmp_path):
    code = (
        "import os, pathlib, sys; from stochcal.rpc.server.process import ServiceProcess; "
        "ServiceProcess(sys.argv[2:], pathlib.Path(sys.argv[1])).wait(); os._exit(0)"
    )
    log = Path(tmp_path, "orphan.log")
    command = [*STOCHCAL, "aggregator", "--plaintext", "--member=f/a"]
    subprocess.run([sys.executable, "-c", code, log, *command], check=True)
    eventually(lambda: '"Stopped"' in log.read_text())
