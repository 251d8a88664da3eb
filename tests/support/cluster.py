"""Centres of real agents and fusion services, and observations for them to calibrate."""

import hashlib
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from casacore.tables import table

from stochcal.client import Client
from stochcal.config import Settings
from stochcal.planning.arguments import sky_of
from stochcal.simulate import Scenario, score, simulate
from stochcal.solutions.h5parm import read_solutions
from stochcal.workflows.calibrate import embedded_job
from support.services import STOCHCAL, Running

SLOTS = 2
"""In an interval. Short intervals give a fault many moments to strike at."""


@dataclass
class Data:
    """A simulated observation in a folder."""

    folder: Path

    @classmethod
    def make(cls, folder, **changes):
        sizes = {"stations": 12, "subbands": 4, "channels": 8, "slots": 24, "gain_slots": SLOTS}
        # Gains that are found to be smooth, so that consensus and federation take part.
        smooth = {"bandpass": 0, "unmodelled": 0, "gain_mean": 1, "gain_scatter": 0.2, "noise": 0.3}
        smooth |= {"narrow_rfi": 0, "broad_rfi": 0}
        simulate(Scenario(preset="tiny", **sizes | smooth | changes), folder)
        return cls(folder)

    @property
    def ms(self):
        return sorted(self.folder.glob("*.ms"))

    @property
    def sky(self):
        return self.folder / "sky.txt"

    @property
    def name(self):
        return self.folder.name

    @property
    def solutions(self):
        """Where `calibrate` puts them."""
        return self.folder / "sb0.solutions.h5"

    def copy(self, folder):
        return Data(Path(shutil.copytree(self.folder, folder)))

    def settings(self, **changes):
        return Settings(**{"sky": self.sky, "interval_slots": SLOTS} | changes)

    def embedded(self, **changes):
        """Calibrate in this process."""
        settings = self.settings(**changes)
        with embedded_job(self.ms, settings, sky_of(settings)) as job:
            return job.run()

    def command(self, *options):
        """`stochcal calibrate` on all of it."""
        words = [*self.ms, "--sky", self.sky, "--interval-slots", SLOTS, *options]
        return [*STOCHCAL, "calibrate", *map(str, words)]

    def score(self, column="RESIDUAL_DATA"):
        return score(self.folder, column)

    def column(self, name="RESIDUAL_DATA"):
        parts = []
        for path in self.ms:
            with table(str(path), ack=False) as ms:
                parts.append(ms.getcol(name))
        return np.concatenate(parts)

    def columns(self):
        """The names of the columns that any of its MSs has."""
        names = set()
        for path in self.ms:
            with table(str(path), ack=False, lockoptions="usernoread") as ms:
                names.update(ms.colnames())
        return names

    def inputs(self):
        """A digest of what a calibration must never change."""
        cells = b"".join(self.column(name).tobytes() for name in ("DATA", "FLAG", "UVW"))
        return hashlib.sha256(cells).hexdigest()


def assert_same_output(data, reference, column="RESIDUAL_DATA"):
    """Equal but for rounding: a value subtracted twice, or not at all, is far outside this."""
    found, wanted = data.column(column), reference.column()
    scale = np.sqrt(np.mean(np.abs(reference.column("DATA")) ** 2))
    assert np.abs(found - wanted).max() < 1e-3 * scale
    assert data.inputs() == reference.inputs()


def assert_same_solutions(path, reference):
    """Equal axes and, up to each band's gauge, equal gains."""
    found, wanted = read_solutions(path), read_solutions(reference)
    for name, value in vars(wanted.axes).items():
        np.testing.assert_array_equal(getattr(found.axes, name), value, err_msg=name)
    ours, theirs = (
        np.einsum("tfpkij,tfqklj->tfkpqil", solutions.jones, solutions.jones.conj())
        for solutions in (found, wanted)
    )
    np.testing.assert_allclose(ours, theirs, atol=2e-3 * np.nanmax(np.abs(theirs)))


def run(*words):
    """Run a whole command line, and return its outcome."""
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=280)


@dataclass
class Site:
    """One centre. Agent N is called CENTRE-N."""

    agents: list[Running]
    fusion: Running
    client: Client
    state: Path
    client_certs: Path

    def job(self, *words):
        """Run `stochcal job WORDS` against it."""
        link = ("--fusion", self.fusion.address, "--certs", self.client_certs)
        return run(*STOCHCAL, "job", *words, *link)

    def submit(self, data, sets="*.ms", *, id=None, federation=None, **changes):
        """Queue a job for data that lie in a folder of the data root. Returns its id."""
        names, settings = [f"{data.name}/{sets}"], data.settings(**changes)
        return self.client.submit(names, settings, id=id or data.name, federation=federation).id

    def await_progress(self, job, done=1):
        """Return once the job has solved some intervals, with others still to do."""
        for status in self.client.watch(job):
            assert not status.ended, status
            if status.state == "running" and status.progress and status.progress.done >= done:
                return status.progress
        raise AssertionError("The watch ended early")


def start_site(services, centre, roots, *, agent=(), fusion=(), state=None, patience_seconds=60):
    """An agent for each data root and their fusion service, with these further options."""
    agents = [
        services.start(
            *("agent", "--data-root", root, "--name", f"{centre}-{number}", "--threads", 1),
            *agent,
            centre=centre,
            wait=False,
        )
        for number, root in enumerate(roots)
    ]
    addresses = [word for agent in agents for word in ("--agent", agent.wait())]
    state = state or services.folder / f"state-{agents[0].log.stem}"
    service = services.start("fusion", *addresses, "--state-dir", state, *fusion, centre=centre)
    certs = services.certs("client", centre)
    client = Client(service.address, certs, patience_seconds=patience_seconds)
    return Site(agents, service, client, state, certs)
