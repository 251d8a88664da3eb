"""Load the aggregator with simulated centres, over mutual TLS on loopback.

Each centre has its own certificate, connection, thread, subband and gauge. The centres share the
machine with the aggregator, so the aggregator's own CPU time is given apart. Linux only.
"""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import numpy as np
from prometheus_client import REGISTRY

from stochcal.arrays import C128
from stochcal.consensus.basis import Basis, combine
from stochcal.protocol.aggregator import Contribution, Description
from stochcal.protocol.runs import Needs
from stochcal.roles.fusion.participant import Participant
from stochcal.rpc.clients.aggregator import ConnectionSettings
from stochcal.rpc.clients.federation import FederationLink
from stochcal.rpc.security.authority import Authority
from stochcal.rpc.security.credentials import Credentials
from stochcal.rpc.security.identity import Identity
from stochcal.rpc.server.process import ServiceProcess
from support.centres import OnlyJob, offer_for

BASIS = Basis("bernstein", 3, (115e6, 185e6))
START = 5e9
SECONDS = 100.0


class Centre:
    """Knows the true gains in one subband only, in a gauge of its own."""

    def __init__(self, link: FederationLink, index: int, count: int, truth: C128) -> None:
        rng = np.random.default_rng(index)
        self.membership, self.link = link, Participant(link)
        self.matrix = BASIS.matrix(115e6 + 70e6 * (index + np.linspace(0, 1, 8)) / count)
        shape = (len(truth), 1, 1, 2, 2)
        self.z = truth @ np.linalg.qr(rng.normal(size=shape) + 1j * rng.normal(size=shape))[0]
        self.weight = np.tile(self.matrix.T @ self.matrix, (len(truth), 1, 1))

    def enrol(self, description: Description) -> None:
        self.membership.introduce(offer_for(description), "")
        self.link.join(description)
        missing = np.ones(len(description.intervals), bool)
        self.membership.begin(self.membership.agree(), Needs(missing, ~missing))

    def exchange(self, interval: int) -> tuple[int, C128]:
        contribution = Contribution(START + SECONDS * interval, 0, self.z, self.weight)
        average = self.link.exchange(contribution)
        if average is None:
            raise RuntimeError("A centre got no average.")
        return average.centres, average.z

    def error(self, z: C128) -> float:
        """Of the average in this centre's subband, relative to the true gains."""
        difference, true = combine(self.matrix, z - self.z), combine(self.matrix, self.z)
        return float(np.linalg.norm(difference) / np.linalg.norm(true))


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def megabytes(pid: int, field: str) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def link_bytes(direction: str) -> float:
    labels = {"peer": "aggregator", "centre": "", "direction": direction}
    return REGISTRY.get_sample_value("stochcal_link_bytes_total", labels) or 0.0


def measure(centres: list[Centre], rounds: int, pid: int) -> None:
    times, resident, worst = [], [], 0.0
    cpu, sent, received = cpu_seconds(pid), link_bytes("sent"), link_bytes("received")
    with ThreadPoolExecutor(len(centres)) as pool:
        for interval in range(rounds):
            began = time.perf_counter()
            answers = list(pool.map(Centre.exchange, centres, [interval] * len(centres)))
            times.append(time.perf_counter() - began)
            resident.append(megabytes(pid, "VmRSS"))
            if any(count != len(centres) for count, _ in answers):
                raise RuntimeError("A round closed without some of the centres.")
            worst = max(worst, *map(Centre.error, centres, (z for _, z in answers)))
    calls = rounds * len(centres)
    print(f"round, median and longest     {np.median(times):.2f} s, {max(times):.2f} s")
    print(f"aggregator's CPU for a round  {(cpu_seconds(pid) - cpu) / rounds:.2f} s")
    print(f"bytes up, a centre and round  {(link_bytes('sent') - sent) / calls:.0f}")
    print(f"bytes down                    {(link_bytes('received') - received) / calls:.0f}")
    print(f"memory half-way and at end    {resident[rounds // 2]:.0f} MB, {resident[-1]:.0f} MB")
    print(f"peak memory                   {megabytes(pid, 'VmHWM'):.0f} MB")
    print(f"largest relative error        {worst:.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("centres", 300), ("stations", 62), ("directions", 10), ("rounds", 20)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    shape = (options.directions, BASIS.terms, options.stations, 2, 2)
    truth = np.asarray(
        np.eye(2) + 0.2 * (rng.normal(size=shape) + 1j * rng.normal(size=shape)), complex
    )
    starts = START + SECONDS * np.arange(options.rounds)
    description = Description(
        stations=tuple(f"station{index}" for index in range(options.stations)),
        directions=tuple(f"direction{index}" for index in range(options.directions)),
        polarised=(False,) * options.directions,
        gains="full",
        basis=BASIS.kind,
        basis_terms=BASIS.terms,
        basis_range_hz=BASIS.range_hz,
        range_is_shared=True,
        averaging="weighted",
        exchanges=1,
        intervals=np.column_stack([starts, starts + SECONDS]),
    )
    print(", ".join(f"{value} {name}" for name, value in vars(options).items()))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        authority = Authority.create(folder / "ca")
        names = [f"centre{index}" for index in range(options.centres)]
        command = [sys.executable, "-m", "stochcal_cli", "aggregator"]
        command += [f"--certs={authority.issue(Identity('aggregator'), folder / 'aggregator')}"]
        command += [f"--member=load/{name}" for name in names]
        server = ServiceProcess(command, folder / "aggregator.log")
        centres: list[Centre] = []
        try:
            address = server.wait()
            for index, name in enumerate(names):
                credentials = Credentials(authority.issue(Identity("fusion", name), folder / name))
                settings = ConnectionSettings(address, "load", credentials)
                link = FederationLink(settings, name, OnlyJob(name), lambda: False)
                centres.append(Centre(link, index, len(names), truth))
            began = time.perf_counter()
            with ThreadPoolExecutor(len(centres)) as pool:
                list(pool.map(Centre.enrol, centres, [description] * len(centres)))
            print(f"enrolling                     {time.perf_counter() - began:.1f} s")
            measure(centres, options.rounds, server.process.pid)
        finally:
            for centre in centres:
                centre.link.leave()
            server.stop()


if __name__ == "__main__":
    main()
