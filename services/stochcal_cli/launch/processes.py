"""The service processes that one process of a run starts on its own machine."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self, TypedDict

from stochcal.config import ResourceSettings
from stochcal.config.resources import memory_budget, thread_count
from stochcal.errors import UnavailableError
from stochcal.rpc.server.process import ServiceProcess
from stochcal.util.atomic import storage_errors

START_SECONDS = 600.0  # Many centres on few cores take turns to start.


class Order(TypedDict):
    """An agent that is to be started."""

    name: str
    centre: str
    certs: str  # its certificate folder


class Report(TypedDict):
    """The agents of a machine or task, once they serve, and what they have between them."""

    addresses: list[str]
    threads: int
    budget_bytes: int


def report_of(addresses: list[str], resources: ResourceSettings) -> Report:
    """The report on agents at these addresses."""
    return Report(
        addresses=addresses, threads=thread_count(resources), budget_bytes=memory_budget(resources)
    )


class Processes:
    """They end with the `with` block, or by themselves if this process dies."""

    def __init__(self, logs: Path) -> None:
        self._logs = logs
        self._running: dict[str, ServiceProcess] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for service in self._running.values():
            service.process.terminate()
        with suppress(KeyboardInterrupt):
            for service in self._running.values():
                service.stop()
        for service in self._running.values():
            service.kill()

    def start(
        self, role: str, name: str, certs: Path | str, *options: str, listen: str = "127.0.0.1:0"
    ) -> ServiceProcess:
        """Start a service without waiting for it."""
        command = [sys.executable, "-P", "-m", "stochcal_cli", role, *options]
        command += ["--certs", str(certs), "--stop-seconds=1"]
        path = self._logs / f"{role}-{name}.log"
        with storage_errors(path):
            service = self._running[f"{role} {name}".strip()] = ServiceProcess(
                command, path, listen
            )
        return service

    def start_agents(
        self, orders: Sequence[Order], resources: ResourceSettings, locking: bool, listen: str
    ) -> list[ServiceProcess]:
        """Start agents that share the resources equally."""
        limits = ["--memory", f"{memory_budget(resources) // len(orders)}B", "--data-root", "/"]
        limits += ["--threads", str(-(-thread_count(resources) // len(orders)))]
        limits += ["--locking" if locking else "--no-locking"]
        return [
            self.start(
                "agent",
                order["name"],
                order["certs"],
                "--name",
                order["name"],
                *limits,
                listen=listen,
            )
            for order in orders
        ]

    def check(self) -> None:
        """Raise `UnavailableError` if any has ended."""
        for who, service in self._running.items():
            if (status := service.process.poll()) is not None:
                raise UnavailableError(
                    f"The {who} ended with status {status}; see {service.log}. Repeat the command "
                    "to resume."
                )
