"""Submit a job with the typed client, follow it, and fetch its solutions.

python examples/client_submit.py 127.0.0.1:7441 certs/north-client obs/sky.txt solutions.h5
"""

import argparse
import sys
from pathlib import Path

from stochcal.client import Client, Progress, Settings
from stochcal.errors import StochcalError


def show(progress: Progress) -> None:
    print(f"{progress.done} of {progress.total} intervals")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", help="the fusion service's HOST:PORT")
    parser.add_argument("certs", type=Path, help="the folder of a client certificate")
    parser.add_argument("sky", type=Path, help="a sky model on this machine")
    parser.add_argument("solutions", type=Path, help="the H5parm to write")
    parser.add_argument("ms", nargs="*", help="paths or patterns at the agents; by default all")
    given = parser.parse_args()

    with Client(given.address, given.certs) as client:
        for agent in client.agents():
            print(agent.error or f"{agent.name} has {len(agent.measurement_sets)} MS(s)")
        job = client.submit(given.ms, Settings(sky=given.sky, interval_slots=10))
        summary = client.wait(job.id, show)
        client.fetch(job.id, given.solutions)
    print(*summary.lines(), sep="\n")


if __name__ == "__main__":
    try:
        main()
    except StochcalError as error:
        sys.exit(f"Error: {error}")
