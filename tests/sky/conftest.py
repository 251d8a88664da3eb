import pytest

from stochcal.config import SkySettings
from stochcal.sky.load import NamedBytes, sky_from_texts


@pytest.fixture
def load():
    """Load a sky from strings. Files are named after their role, as in sky.txt."""

    def run(sky, clusters=None, facets=None, regularisation=None, **settings):
        texts = {"sky": sky, "clusters": clusters, "facets": facets}
        texts["regularisation"] = regularisation
        files = {
            role: NamedBytes(f"{role}.txt", text.encode() if isinstance(text, str) else text)
            for role, text in texts.items()
            if text is not None
        }
        return sky_from_texts(SkySettings(**settings), **files)

    return run
