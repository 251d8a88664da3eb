"""A stand-in for the Docker Engine that keeps its containers in a JSON file, and runs none.

As a program: fake_engine.py FILE WORDS... runs `stochcal WORDS` against it.
"""

import json
import sys
from pathlib import Path
from unittest import mock

from stochcal_cli.main import main


class Engine:
    """The part of Docker's client that `stochcal cluster` uses."""

    def __init__(self, file):
        self.stored = json.loads(file.read_text()) if file.exists() else {}
        self.client = mock.MagicMock()
        self.client.containers.create = self._create
        self.client.containers.list = self._list
        self.client.networks.list.return_value = []
        self.client.info.return_value = {}

    def _create(self, image, command, *, name, labels, mounts, environment, **_):
        self.stored[name] = {
            "labels": labels,
            "mounts": {mount["Target"]: mount["Source"] for mount in mounts},
            "environment": environment,
        }
        return self._container(name)

    def _list(self, filters, **_):
        wanted = {tuple(label.split("=", 1)) for label in filters["label"]}
        names = [
            name
            for name, container in self.stored.items()
            if wanted <= set(container["labels"].items())
        ]
        return [self._container(name) for name in names]

    def _container(self, name):
        container = mock.MagicMock(status="running", attrs={"RestartCount": 0})
        container.name, container.labels = name, self.stored[name]["labels"]
        container.exec_run.return_value.exit_code = 0
        container.remove = lambda **_: self.stored.pop(name)
        return container


def run(file, *words):
    """Run `stochcal WORDS` as user 1000, and return its exit status."""
    engine = Engine(file)
    with (
        mock.patch("docker.from_env", return_value=engine.client),
        mock.patch("os.getuid", return_value=1000),
    ):
        status = main(list(map(str, words)))
    file.write_text(json.dumps(engine.stored, indent=1) + "\n")
    return status


if __name__ == "__main__":
    sys.exit(run(Path(sys.argv[1]), *sys.argv[2:]))
