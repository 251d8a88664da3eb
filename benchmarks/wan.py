"""Time and score the Compose cluster with and without delay and loss on the aggregator's links.

Needs root, Docker, the image, and Debian's iproute2, iputils-ping, vde-switch and vde-wirefilter.
wirefilter stands in for netem, which some kernels lack. It runs in the network namespace of the
aggregator's container, so nothing of the host's network is changed.
"""

import argparse
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from stochcal.config import Settings
from stochcal.simulate import Scenario, score, simulate
from support.compose import Stack, address, shell
from support.services import eventually


def inside(stack: Stack, service: str) -> list[str]:
    """The start of a command that runs in a service's network namespace."""
    return ["nsenter", "--net", "--target", str(stack[service].attrs["State"]["Pid"])]


@contextmanager
def disturbed(stack: Stack, round_trip_ms: float, loss_percent: float) -> Iterator[None]:
    """Put a slow, lossy wire into each of the aggregator's links, for the rest of its life."""
    enter = inside(stack, "aggregator")
    with ExitStack() as processes:

        def start(*words: object) -> None:
            command = [*enter, *map(str, words)]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
            processes.enter_context(process)
            processes.callback(process.terminate)

        for link in json.loads(shell(*enter, "ip", "-json", "address", "show", "type", "veth")):
            name, ip = link["ifname"], "{local}/{prefixlen}".format(**link["addr_info"][0])
            near, far, bridge = f"{name}near", f"{name}far", f"{name}bridge"
            steps = f"""
                tuntap add {near} mode tap
                tuntap add {far} mode tap
                link add {bridge} type bridge
                address flush dev {name}
                link set {name} address 02:00:00:00:00:01
                link set {name} master {bridge}
                link set {far} master {bridge} up
                link set {bridge} up
                link set {near} address {link["address"]} up
                address add {ip} dev {near}
            """
            shell(*enter, "ip", "-batch", "-", input=steps)
            hub = stack.folder / f"hub-{name}"
            start("vde_switch", "--hub", "--tap", far, "--sock", hub)
            eventually((hub / "ctl").exists)
            delay = round_trip_ms / 2
            start("wirefilter", "-v", f"{hub}:tap://{near}", "-d", delay, "-l", loss_percent)
        yield


def ping(stack: Stack) -> str:
    """The link from one centre to the aggregator, as measured."""
    target = address(stack["aggregator"], f"{stack.name}_north-uplink")
    printed = shell(*inside(stack, "north-fusion"), "ping", "-qc1000", "-i0.01", target)
    lost, mean = re.search(r"([\d.]+)% packet loss.*= [\d.]+/([\d.]+)", printed, re.DOTALL).groups()
    return f"round trip {float(mean):.1f} ms, {float(lost):.1f}% of round trips lost"


def calibrate(stack: Stack, folder: Path, job: str) -> tuple[float, int]:
    """Seconds until both centres are done, and the intervals that missed their average."""
    settings = Settings(sky=folder / "sky.txt", overwrite=True)
    with stack.client("north") as north, stack.client("south") as south:
        started = time.monotonic()
        for client in (north, south):
            client.submit([], settings, id=job, federation="local")
        with ThreadPoolExecutor() as pool:
            summaries = list(pool.map(lambda client: client.wait(job), (north, south)))
        return time.monotonic() - started, sum(len(one.unfederated) for one in summaries)


def main() -> None:
    """Print two lines for each state of the link."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", default="stochcal:local")
    parser.add_argument("--preset", default="demo")
    parser.add_argument("--slots", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--round-trip-ms", type=float, default=150)
    parser.add_argument("--loss-percent", type=float, default=1, help="in each direction")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch, Stack(options.image, Path(scratch)) as stack:
        folder = Path(scratch, "observation")
        simulate(Scenario(preset=options.preset, slots=options.slots), folder)
        stack.use_own_data(folder, "10001:10001")
        stack.calibrate(AGENT_THREADS=1)  # Its jobs warm the services up.

        def measure(label: str) -> None:
            print(f"{label}: {ping(stack)}", flush=True)
            runs = [calibrate(stack, folder, f"{label}-{n}") for n in range(options.repeats)]
            seconds = sorted(run[0] for run in runs)
            print(
                f"  {statistics.median(seconds):.1f} s ({seconds[0]:.1f} to {seconds[-1]:.1f}), "
                f"score {score(folder, 'RESIDUAL_DATA'):.3f} dB, "
                f"{sum(run[1] for run in runs)} unfederated intervals",
                flush=True,
            )

        measure("undisturbed")
        with disturbed(stack, options.round_trip_ms, options.loss_percent):
            measure("disturbed")


if __name__ == "__main__":
    main()
