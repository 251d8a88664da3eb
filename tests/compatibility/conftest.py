import functools

import pytest

from compatibility.archives import unpack
from compatibility.versions import RELEASES


@pytest.fixture(scope="session", params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def finished(release, tmp_path_factory):
    """The release's undisturbed calibration. Tests only read it."""
    return unpack(release, "finished", tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def version_of():
    """Gives a release's own program."""

    @functools.cache
    def find(release):
        if (old := release.version()) is None:
            pytest.skip(f"This repository lacks commit {release.commit}: git fetch --unshallow")
        shown = old.python("-c", "import stochcal; print(stochcal.__version__, stochcal.__file__)")
        assert shown.startswith(f"{release.number} {old.tree}")
        return old

    return find
