"""Fixtures that tests of every folder use: a small observation, public data and peer tools."""

import os
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest

from stochcal.simulate import Scenario, simulate

TESTS = Path(__file__).resolve().parent

# Releases and installed copies share the checkout's kernels, wherever their code is the same.
os.environ.setdefault(
    "STOCHCAL_CACHE_DIR", str(TESTS.parent / "shared" / "stochcal" / "__pycache__" / "kernels")
)

FIRST = ("deploy", "services/test_slurm.py", "services", "compatibility", "end_to_end")
"""These take longest or wait most. At the end of a run they would leave the cores idle."""


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    def rank(item):
        ranks = (n for n, name in enumerate(FIRST) if item.path.is_relative_to(TESTS / name))
        return next(ranks, len(FIRST))

    items.sort(key=rank)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """In CI everything a test needs is provided, so a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"Skipped in CI: {report.longrepr}"
    return report


@pytest.fixture
def observe(tmp_path):
    """Simulate a small, clean observation of two directions, D0 and D1."""

    def make(name="observation", **changes):
        sizes = {"stations": 10, "slots": 8, "gain_slots": 4, "directions": 2, "field_deg": 3.0}
        return simulate(Scenario(preset="micro", **sizes | changes), tmp_path / name)

    return make


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("STOCHCAL_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("STOCHCAL_TEST_DATA does not name the folder of public test data")
    return Path(folder).resolve()


@pytest.fixture
def public_ms(public_data, tmp_path_factory):
    """Unpack a public table by name, into a folder of its own."""

    def unpack(name):
        if (archive := next(public_data.rglob(f"{name}.tar.gz"), None)) is None:
            pytest.skip(f"STOCHCAL_TEST_DATA lacks {name}.tar.gz; see CONTRIBUTING.md")
        folder = tmp_path_factory.mktemp("public")
        with tarfile.open(archive) as tar:
            tar.extractall(folder, filter="data")
        return folder / name

    return unpack


@pytest.fixture(scope="session")
def peer():
    """Find a peer tool in the folder STOCHCAL_PEERS, or on the PATH."""

    def find(name):
        found = shutil.which(name, path=os.environ.get("STOCHCAL_PEERS")) or shutil.which(name)
        if found is None:
            pytest.skip(f"{name} is neither in STOCHCAL_PEERS nor on the PATH")
        return Path(found)

    return find


@pytest.fixture
def dp3(peer, tmp_path):
    """Run DP3 with key=value arguments and return what it printed."""
    program = peer("DP3.py")
    prefix = program.parent.parent
    settings = tmp_path / "casarc"
    for measures in prefix.glob("lib/python*/site-packages/casacore/data"):
        settings.write_text(f"measures.directory: {measures}\n")
    environment = os.environ | {
        "OPENBLAS_NUM_THREADS": "1",
        "EVERYBEAM_DATADIR": str(prefix / "share" / "everybeam"),
        "CASARCFILES": str(settings),
    }

    def run(*arguments):
        command = [program, *map(str, arguments)]
        done = subprocess.run(
            command, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
