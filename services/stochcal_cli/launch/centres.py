"""Starting the centres of a run, and following their jobs."""

import logging
import shutil
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from stochcal.client import Client
from stochcal.config import ResourceSettings, Settings
from stochcal.protocol.summary import Progress, Summary
from stochcal.rpc.security.authority import issue_all
from stochcal.rpc.security.identity import Identity
from stochcal.util.atomic import storage_errors
from stochcal_cli.launch.meeting import Meeting
from stochcal_cli.launch.processes import START_SECONDS, Order, Processes, report_of
from stochcal_cli.launch.site import Site

log = logging.getLogger(__name__)

JOB = "local"
"""The name of each centre's job, and of their federation."""

_LOOK_SECONDS = 0.1
_CERTIFICATE_DAYS = 365  # longer than any run; the keys are deleted when it ends


@dataclass(frozen=True)
class Hosts:
    """Where agents run: on this machine, and with a `meeting` in the other tasks of its step."""

    resources: ResourceSettings  # of this machine or task
    meeting: Meeting | None = None

    @property
    def count(self) -> int:
        """How many machines or tasks there are."""
        return self.meeting.task.tasks if self.meeting else 1


class Centres:
    """The services of a run, with their state and logs in `folder`. They end with `stack`."""

    def __init__(
        self, folder: Path, stack: ExitStack, settings: Settings, hosts: Hosts, site: Site | None
    ) -> None:
        self._folder, self._stack, self._settings = folder, stack, settings
        self._hosts, self._site = hosts, site
        self._keys = (hosts.meeting.folder if hosts.meeting else folder) / "certs"
        stack.callback(shutil.rmtree, self._keys, ignore_errors=True)
        self._processes = stack.enter_context(Processes(folder))

    def start(self, centres: Sequence[str]) -> dict[str, Client]:
        """Start the services, and link to each centre."""
        with storage_errors(self._folder):
            self._folder.mkdir(mode=0o700, exist_ok=True)
            shutil.rmtree(self._keys, ignore_errors=True)
        self._certs = certs = issue_all(self._keys, centres, _CERTIFICATE_DAYS)
        start, site = self._processes.start, self._site
        await_agents = self._start_agents(centres)
        if site:
            common = ["--aggregator", site.aggregator, "--aggregator-certs", str(site.certs)]
        else:
            # A process that dies is noticed here, so nothing need be given up on for slowness.
            common = ["--silence-seconds", str(START_SECONDS)]
        if self._settings.centres > 1:
            options = ["--round-seconds=86400", *(f"--member={JOB}/{centre}" for centre in centres)]
            aggregator = start("aggregator", "", certs[Identity("aggregator")], *options)
            common += ["--aggregator", aggregator.wait(START_SECONDS)]
        fusions = {}
        for centre, addresses in await_agents().items():
            own = [f"--state-dir={self._folder / centre}", *(f"--agent={a}" for a in addresses)]
            fusions[centre] = start(
                "fusion", centre, certs[Identity("fusion", centre)], *own, *common
            )
        clients = {}
        for centre, fusion in fusions.items():
            client = Client(fusion.wait(START_SECONDS), certs[Identity("client", centre)])
            clients[centre] = self._stack.enter_context(client)
        return clients

    def follow(
        self, clients: dict[str, Client], on_progress: Callable[[Progress], None]
    ) -> dict[str, Summary]:
        """Each centre's summary, or the first error of any."""
        latest: dict[str, Progress] = {}
        lock, shown = threading.Lock(), -1

        def watch(centre: str) -> Summary:
            def note(progress: Progress) -> None:
                nonlocal shown
                with lock:
                    latest[centre] = progress
                    slowest = min(latest.values(), key=lambda progress: progress.done)
                    if len(latest) == len(clients) and slowest.done > shown:
                        shown = slowest.done
                        total = sum(progress.visibilities for progress in latest.values())
                        on_progress(replace(slowest, visibilities=total))

            return clients[centre].wait(JOB, note)

        with ThreadPoolExecutor(len(clients)) as executor:
            futures = {centre: executor.submit(watch, centre) for centre in clients}
            try:
                while True:
                    ended, pending = wait(futures.values(), _LOOK_SECONDS, FIRST_EXCEPTION)
                    for future in ended:
                        future.result()
                    if not pending:
                        return {centre: future.result() for centre, future in futures.items()}
                    self._check()
            finally:
                for client in clients.values():
                    client.close()

    def _start_agents(self, centres: Sequence[str]) -> Callable[[], dict[str, list[str]]]:
        """Give every host and every centre an agent. The result waits for their addresses."""
        hosts, meeting = self._hosts, self._hosts.meeting
        orders: list[list[Order]] = [[] for _ in range(hosts.count)]
        for number in range(max(hosts.count, len(centres))):
            centre, host = centres[number % len(centres)], number % hosts.count
            name = f"{centre}-task{host}" if meeting else centre
            certs = str(self._certs[Identity("agent", centre)])
            orders[host].append(Order(name=name, centre=centre, certs=certs))
        if meeting:
            meeting.post("orders", {"logs": str(self._folder), "agents": orders})
        locking = self._settings.locking
        own = self._processes.start_agents(orders[0], hosts.resources, locking, "127.0.0.1:0")

        def await_agents() -> dict[str, list[str]]:
            reports = [report_of([process.wait(START_SECONDS) for process in own], hosts.resources)]
            if meeting:
                reports += meeting.gather(self._check)
                sizes = Counter((report["threads"], report["budget_bytes"]) for report in reports)
                for (threads, budget), count in sizes.items():
                    text = "%d Slurm task(s), each with %d thread(s) and a budget of %.0f MB."
                    log.info(text, count, threads, budget / 1e6)
            addresses = defaultdict(list)
            for given, report in zip(orders, reports, strict=True):
                for order, address in zip(given, report["addresses"], strict=True):
                    addresses[order["centre"]].append(address)
            return addresses

        return await_agents

    def _check(self) -> None:
        self._processes.check()
        if self._hosts.meeting:
            self._hosts.meeting.check()
