"""The examples are scripts, so their folders go on the path as they do when they are run."""

import os
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
sys.path += [str(EXAMPLES / "paper"), str(EXAMPLES / "recipes")]


@pytest.fixture(params=os.environ.get("STOCHCAL_TEST_SEEDS", "1,2,3").split(","))
def seed(request):
    """The bars hold for any seed: try STOCHCAL_TEST_SEEDS=4,5,6."""
    return int(request.param)
