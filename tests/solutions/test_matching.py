"""Finding a window's own solutions, a direction's, and a name for a run's file."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from stochcal.config import Settings, SkySettings
from stochcal.errors import SettingsError, SolutionsError
from stochcal.planning.arguments import model_positions, selected_columns
from stochcal.solutions.default_name import solutions_path
from stochcal.solutions.h5parm import SolutionFile
from stochcal.solutions.interpolation.carry import Carrying
from stochcal.solutions.sampling.directions import match_directions
from stochcal.solutions.sampling.matching import Match, SolvedWindows
from stochcal.solutions.sampling.term_sampler import TermSampler
from support.soltabs import cells, draw, header, store, window

TIMES, FREQS = 5e9 + 10.0 * np.arange(4), 1.2e8 + 1e5 * np.arange(4)
DAY = 86400


def numbered(path, windows):
    """A file in which every solution of a window is that window's number, from 1."""
    times = np.unique([np.mean(window.spans) for window in windows])[:, None] + [-20, 20]
    edges = np.concatenate([cells(np.sort(window.freq_hz), 2) for window in windows])
    of_channel = np.repeat(np.arange(len(edges)), 2)
    head = header(windows, 1, ["east"])
    term = draw(np.random.default_rng(0), "amplitude", head, times, edges, channel_cells=of_channel)
    for index, own in enumerate(windows):
        value = np.where(own.present(times), index + 1, np.nan)
        term.values[:, 2 * index : 2 * index + 2] = value[:, None, None, None, None]
    return store(path, head, [term])


def numbers(path, wanted, solved_as=None, siblings=1):
    with SolutionFile(path) as file:
        match = Match(SolvedWindows(file.windows, solved_as), wanted, siblings)
        sampler = TermSampler(file.terms[0], match, ["ST0"], ["east"], Carrying())
        values = sampler.at(wanted.spans.mean(), np.arange(len(wanted.freq_hz)))
    return set(values.ravel().tolist())


def test_windows_at_the_same_frequencies(tmp_path):
    a, b = (window(TIMES, FREQS, f"/{name}/sb.ms", name) for name in "ab")
    c = window(TIMES, FREQS, "/c.ms", "c", centre=(2.0, 0.1))
    path = numbered(tmp_path / "s.h5", [a, b, c])
    assert numbers(path, replace(b, path=a.path)) == {2}  # What it holds counts before its name.
    assert numbers(path, replace(b, digest="changed", path="/moved/b/sb.ms")) == {2}
    assert numbers(path, window(TIMES[1:], FREQS[::2] + 5e4, "/x.ms", centre=(2.0, 0.1))) == {3}
    unknown = window(TIMES + DAY, FREQS, "/target.ms")
    with pytest.raises(SolutionsError, match=r"/a/sb.ms, /b/sb.ms.*--solved-as"):
        numbers(path, unknown)
    assert numbers(path, unknown, "b/sb.ms") == numbers(path, a, "b/sb.ms") == {2}
    with pytest.raises(SolutionsError, match="none of the MSs"):
        numbers(path, unknown, "d.ms")
    with h5py.File(path, "r+") as file:
        file["sol000/amplitude000/weight"][0, 0] = 0
    with pytest.raises(SolutionsError, match="another tool has changed amplitude000"):
        numbers(path, b)


def test_a_targets_windows_take_the_calibrators_like_ones(tmp_path):
    solved = [window(TIMES, FREQS + hz, "/cal.ms", str(k), k) for k, hz in enumerate([0, 1e5, 0])]
    path = numbered(tmp_path / "s.h5", solved)
    for number, earlier in enumerate(solved, start=1):
        target = replace(earlier, path="/target.ms", digest="", spans=earlier.spans + 600)
        assert numbers(path, target, siblings=3) == {number}
    with pytest.raises(SolutionsError, match="several windows"):
        numbers(path, replace(target, index=0))


@pytest.mark.parametrize("shift_hz", [0, 6e4])
def test_each_night_serves_the_data_nearest_to_it(tmp_path, shift_hz):
    nights = [window(TIMES + k * DAY, FREQS + k * shift_hz, f"/{k}.ms", str(k)) for k in range(2)]
    path = numbered(tmp_path / "s.h5", nights)
    for number, night in enumerate(nights, start=1):
        later = replace(night, path="/target.ms", digest="", spans=night.spans + 3600)
        assert numbers(path, night) == numbers(path, later) == {number}
    with h5py.File(path, "r+") as file:
        assert ("overlap" in bytes(file["sol000/stochcal_provenance"]).decode()) == bool(shift_hz)
        file["sol000/amplitude000/val"][...] *= 10
    assert numbers(path, nights[1]) == {20}


@pytest.mark.parametrize(
    ("model", "expected", "warned"),
    [
        ({"A": 0, "B": 2}, "AB", ""),
        ({"x": 2, "y": 0}, "BA", ""),
        ({"A": 2, "B": 0}, "BA", "AB"),
        ({"x": 0.1, "B": 2.05}, "AB", "x"),
        ({"A": 0, "x": 0.1}, "Ax", ""),
        ({"x": 0.9}, "x", ""),
        ({"A": 1.5}, "A", "A"),
        ({"c": 40, "d": 41}, ["c,d", "c,d"], ""),
        ({"x": 60}, "x", ""),
        ({"B": None, "x": None}, "Bx", ""),
    ],
)
def test_directions_by_name_and_position(tmp_path, model, expected, warned):
    def places(degrees):
        return np.array(
            [(0, 0) if degree is None else (1.0, np.radians(degree)) for degree in degrees]
        )

    solved = {"A": 0, "B": 2, "c,d": 40.5, "E": 60, "F": 60}
    head = header([], 1, list(solved), radec=places(solved.values()))
    term = draw(np.random.default_rng(0), "tec", head, cells(TIMES, 4), cells(FREQS, 4))
    with SolutionFile(store(tmp_path / "s.h5", head, [term])) as file:
        found, warnings = match_directions(file, list(model), places(model.values()))
        assert "E, F share a position" in file.provenance["warning"]
    assert (found, list(warnings)) == (list(expected), list(warned))


def test_positions_of_model_columns():
    items = ("A=90deg,-30deg", "[B]=06:00:00 -30.00.00")
    settings = SkySettings(model_column=("A", "B"), model_position=items, direction=("B",))
    assert_array_equal(np.degrees([*model_positions(settings).values()]).round(9), [[90, -30]] * 2)
    assert selected_columns(settings).model_position == items[1:]
    for item in (
        "A",
        "A=1,2",
        "A=1deg",
        "A=1deg,99deg",
        "A=1rad,1rad,1rad",
        "=1rad,1rad",
        "C=1rad,1rad",
        items[0],
    ):
        with pytest.raises(SettingsError, match="--model-position"):
            model_positions(SkySettings(model_column=("A",), model_position=(items[0], item)))


def make_ms(path):
    path.mkdir()
    (path / "table.dat").touch()
    return path


def solve(ms, field=None):
    """Leave a file where a run on this MS would."""
    path, head = solutions_path([ms], Settings(field=field)), header([], 1)
    term = draw(np.random.default_rng(0), "tec", head, cells(TIMES, 4), cells(FREQS, 4))
    settings = "" if field is None else f'field = "{field}"'
    return store(path, head, [term], inputs=json.dumps([str(ms)]), settings=settings).name


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_two_inputs_never_share_a_default_name(tmp_path, seed, together):
    names = ["obs", "obs.ms", "obs.MS", "obs.ms.0", "obs.ms.1", "obs.ms.0.ms", "obs.ms.ms"]
    sets = [tmp_path / name for name in np.random.default_rng(seed).permutation(names)]
    for ms in sets if together else ():
        make_ms(ms)
    files = [solve(ms) for ms in sets]
    assert len(set(files)) == len(sets)
    assert [solve(ms) for ms in sets] == files
    assert not together or files[sets.index(tmp_path / "obs.ms")] == "obs.solutions.h5"


@pytest.mark.parametrize("name", ["L1.ms", "L1.MS", "L1.dppp", "L1"])
def test_a_name_that_is_not_in_doubt_is_short(tmp_path, name, caplog):
    ms = make_ms(tmp_path / name)
    (tmp_path / "L1.skymodel").touch()
    assert solve(ms, "cal") == solve(ms, "cal") == "L1.solutions.h5"
    assert not caplog.records
    assert solve(ms, "a/b") == solve(ms, "a/b") == "L1.field-a%2Fb.solutions.h5"
    assert len(caplog.records) == 1
