"""One small observation, its embedded results, and a centre that stays up for all the tests."""

import secrets

import pytest

from support.cluster import Data, start_site
from support.services import Services


@pytest.fixture(scope="session")
def pristine(tmp_path_factory):
    return Data.make(tmp_path_factory.mktemp("services") / "pristine")


@pytest.fixture(scope="session")
def reference(pristine):
    """After an undisturbed embedded run, which also leaves the kernels compiled."""
    data = pristine.copy(pristine.folder.with_name("reference"))
    assert not data.embedded().warnings
    assert data.score() < -25
    return data


@pytest.fixture(scope="session")
def federated(pristine):
    """The same with two centres."""
    data = pristine.copy(pristine.folder.with_name("federated"))
    assert not data.embedded(centres=2).warnings
    return data


@pytest.fixture(scope="session")
def services(tmp_path_factory, reference):
    with Services(tmp_path_factory.mktemp("processes")) as services:
        yield services


@pytest.fixture(scope="session")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("root")


@pytest.fixture(scope="session")
def north(services, root):
    return start_site(services, "north", [root, root], agent=("--memory", "200MB", "--threads", 2))


@pytest.fixture
def site(north):
    """Centre north: two agents that share a volume. A test must leave them running."""
    yield north
    deaths = []
    for service in (*north.agents, north.fusion):
        if (status := service.process.poll()) is not None:
            deaths.append(f"{service.log.name}, status {status}: {service.log.read_text()[-4000:]}")
            service.restart()
    assert not deaths, "\n".join(deaths)


@pytest.fixture
def data(pristine, root):
    """A fresh copy under the data root. Its folder's name serves as a job's id too."""
    return pristine.copy(root / f"obs-{secrets.token_hex(4)}")
