from itertools import count

import pytest

from support import inputs


@pytest.fixture(scope="session")
def observed(tmp_path_factory):
    """The sky file and three subbands of one source."""
    return inputs.observe(tmp_path_factory.mktemp("observed") / "all", subbands=3)


@pytest.fixture(scope="session")
def sky(observed):
    return observed[0]


@pytest.fixture
def part(observed):
    return observed[1][0].take()


@pytest.fixture
def subbands(observed):
    return [rows.take() for rows in observed[1]]


@pytest.fixture(scope="session")
def clean(observed, sky, tmp_path_factory):
    """The result for `part` as it is, under the options of `solve`."""
    ms = inputs.store(tmp_path_factory.mktemp("clean") / "clean.ms", observed[1][0])
    return inputs.calibrate([ms], "--sky", sky, "--interval-slots", 5)


@pytest.fixture
def store(tmp_path):
    numbers = count()
    return lambda *parts, **options: inputs.store(
        tmp_path / f"{next(numbers)}.ms", *parts, **options
    )


@pytest.fixture
def solve(store, sky):
    """Calibrate a part, or a list of sets, in intervals of 5 slots."""

    def run(given, *options):
        sets = given if isinstance(given, list) else [store(given)]
        return inputs.calibrate(sets, "--sky", sky, "--interval-slots", 5, *options)

    return run


@pytest.fixture
def refused(tmp_path, sky):
    """The message with which both a run and its dry run are refused."""

    def run(sets, *options):
        words = ("calibrate", *sets, "--sky", sky, *options)
        message = inputs.refusal(tmp_path, *words, "--dry-run")
        assert message.splitlines()[-1] in inputs.refusal(tmp_path, *words)
        return message

    return run
