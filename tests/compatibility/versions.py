"""The releases of stochcal and this version, each run as a user runs it: by its command line."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).resolve().parents[2]
SECONDS = 900  # The first job of each version compiles its kernels.


@dataclass(frozen=True)
class Service:
    """A service's process, once it is serving."""

    process: subprocess.Popen
    address: str
    metrics_address: str

    def metrics(self):
        """The type and label names of each of stochcal's samples, by name."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.metrics_address}/metrics", timeout=60) as response:
            families = list(text_string_to_metric_families(response.read().decode()))
        unused = {
            f"{family.name}{'_total' * (family.type == 'counter')}": {"type": family.type}
            for family in families
            if family.name.startswith("stochcal_") and not family.samples
        }
        return unused | {
            sample.name: {"type": family.type, "labels": sorted(sample.labels)}
            for family in families
            for sample in family.samples
            if sample.name.startswith("stochcal_") and not sample.name.endswith("_created")
        }


@dataclass(frozen=True)
class Version:
    """The stochcal whose sources are in `tree`."""

    tree: Path

    def environment(self, kill_at=None):
        """The variables under which Python imports it. For `kill_at`, see `kill_hook`."""
        folders = [self.tree / "shared", self.tree / "services", ROOT / "tests"]
        variables = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("STOCHCAL_") or name == "STOCHCAL_CACHE_DIR"
        }
        if kill_at:
            folders.append(Path(__file__).with_name("kill_hook"))
            variables["KILL_AT"] = kill_at
        return variables | {"PYTHONPATH": os.pathsep.join(map(str, folders))}

    def python(self, *words, status=0, kill_at=None):
        """Run Python, require an exit status, and return what it printed."""
        done = subprocess.run(
            [sys.executable, "-P", *map(str, words)],
            env=self.environment(kill_at),
            capture_output=True,
            text=True,
            timeout=SECONDS,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout

    def run(self, *words, **how):
        """Run `stochcal WORDS` likewise."""
        return self.python("-m", "stochcal_cli", *words, **how)

    @contextmanager
    def serve(self, role, *options, kill_at=None):
        """Run a service on loopback for the length of the block."""
        with tempfile.TemporaryDirectory() as folder:
            log, addresses = Path(folder, "log"), Path(folder, "addresses.json")
            words = [role, *options, "--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0"]
            words += ["--address-file", addresses, "--parent-pid", os.getpid()]
            with log.open("wb") as output:
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "stochcal_cli", *map(str, words)],
                    env=self.environment(kill_at),
                    stdout=output,
                    stderr=output,
                )
            try:
                deadline = time.monotonic() + SECONDS
                while not addresses.exists():
                    assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                    time.sleep(0.02)
                bound = json.loads(addresses.read_text())
                yield Service(process, bound["address"], bound["metrics"])
            finally:
                process.kill()
                process.wait()


CURRENT = Version(ROOT)


@dataclass(frozen=True)
class Release:
    """A released commit."""

    number: str
    commit: str

    def __str__(self):
        return self.number

    @property
    def records(self):
        """The folder of what it wrote, which `record.py` makes."""
        return Path(__file__).resolve().with_name(self.number)

    @property
    def home(self):
        """Where it ran then. Checkpoints and jobs name their files by absolute paths."""
        return Path(f"/tmp/stochcal-{self.number}")

    def version(self):
        """Its sources, or None if this copy of the repository lacks its commit."""
        tree = ROOT / "build" / f"release-{self.commit}"
        if not tree.is_dir():
            command = ["git", "-C", ROOT, "archive", self.commit, "shared", "services", "proto"]
            try:
                archive = subprocess.run(command, capture_output=True, check=True).stdout
            except (OSError, subprocess.CalledProcessError):
                return None
            tree.parent.mkdir(exist_ok=True)
            with (
                tempfile.TemporaryDirectory(dir=tree.parent) as draft,
                tarfile.open(fileobj=io.BytesIO(archive)) as tar,
            ):
                tar.extractall(Path(draft, "tree"), filter="data")
                with suppress(OSError):  # Another worker was quicker.
                    Path(draft, "tree").rename(tree)
        return Version(tree)


RELEASES = (Release("0.1.0", "597437d"), Release("0.2.0", "b119f98"))
FIRST = RELEASES[0]
LATER = RELEASES[1:]
"""Those with chains, saved weights, flux lists, revocation lists and runs."""
