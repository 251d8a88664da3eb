import dataclasses
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stochcal.errors import SolutionsError
from stochcal.solutions.describe import describe
from stochcal.solutions.grid import axis_values
from stochcal.solutions.h5parm import (
    SolutionFile,
    check_target,
    read_solutions,
    write_solutions,
)
from support.soltabs import store_plain


@pytest.fixture
def path(tmp_path):
    return tmp_path / "solutions.h5"


@pytest.mark.parametrize(
    ("gains", "feeds", "pols"),
    [
        ("full", "linear", [b"XX", b"XY", b"YX", b"YY"]),
        ("diagonal", "circular", [b"RR", b"LL"]),
        ("scalar", "stokes", None),
        ("diagonal-phase", "linear", [b"XX", b"YY"]),
        ("scalar-phase", "circular", None),
    ],
)
def test_round_trip(make_solutions, path, gains, feeds, pols):
    ours = make_solutions(gains, feeds=feeds)
    ours.jones[1, 2, 0, 1, 1, 1] = np.inf
    ours.provenance["settings"] = "ρ = 1\n" * 20000  # More than an attribute can hold.
    ours.trace.update(step=np.arange(4), primal=np.linspace(0, 1, 4))
    write_solutions(path, ours)
    back = read_solutions(path)
    ours.jones[(1, 2, 0, 1) if pols is None else (1, 2, 0, 1, 1, 1)] = np.nan
    assert_allclose(back.jones, ours.jones, atol=1e-6)
    for field in dataclasses.fields(ours.axes):
        assert_array_equal(getattr(back.axes, field.name), getattr(ours.axes, field.name))
    assert back.provenance["settings"] == ours.provenance["settings"]
    np.testing.assert_equal(back.trace, ours.trace)
    with h5py.File(path) as file:
        assert list(file) == ["sol000"]
        assert ("amplitude000" in file["sol000"]) != gains.endswith("phase")
        table = file["sol000/phase000"]
        assert table["val"].attrs["AXES"] == b"time,freq,ant,dir" + b",pol" * bool(pols)
        assert (list(table["pol"]) if "pol" in table else None) == pols
        assert list(table["dir"]) == [b"[CasA]", b"[3C 196]"]
        assert_array_equal(table["time"], ours.axes.times)
        assert_array_equal(table["weight"][:] == 0, np.isnan(table["val"]))
        assert np.isnan(table["val"][1, 2, 0, 1]).sum() == 1


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_axis_value_stands_for_the_covering_cell(seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        count = rng.integers(1, 8)
        widths = rng.choice([1, 2, 4, 4, 64], count)
        ends = np.cumsum(widths + rng.choice([0, 0, 0, 1, 100], count))
        edges = 1e8 + 1e3 * np.column_stack([ends - widths, ends])
        values, cells = axis_values(edges, edges.mean(axis=1))
        assert (np.diff(values) > 0).all()
        for cell, (low, high) in enumerate(edges):
            points = np.linspace(low + 10, high - 10, 9)
            assert (cells[abs(points[:, None] - values).argmin(axis=1)] == cell).all()
        if len(values) > 1:  # DP3 goes one step beyond either end.
            assert 2 * values[0] - values[1] <= edges[0, 0]
            assert 2 * values[-1] - values[-2] >= edges[-1, 1]


def test_bands_are_sorted_and_identical_ones_merged(make_solutions, path, caplog):
    edges = 1e8 + 1e6 * np.array([[5.0, 9], [0, 4], [4, 5], [0, 4], [6, 8]])
    ours = make_solutions(freq_edges=edges)
    ours.jones[0, 1, 0] = np.nan
    write_solutions(path, ours)
    back = read_solutions(path)
    assert "only the first good solution" in caplog.text
    expected = ours.jones[:, [1, 2, 0, 4]]
    expected[0, 0, 0] = ours.jones[0, 3, 0]
    assert_array_equal(back.axes.freq_edges, edges[[1, 2, 0, 4]])
    assert_allclose(back.jones, expected, atol=1e-6)


def test_sample_matches_by_edges_and_names(make_solutions, path):
    ours = make_solutions()
    write_solutions(path, ours)
    freqs = 1e8 + 1e6 * np.array([8.1, 7.9, 0.1])
    with SolutionFile(path) as file:
        found = file.sample(5e9 + 10.5, freqs, ["B", "absent", "A"], ["3C 196"])
        assert_allclose(found[:, [2, 0]], ours.jones[1, ::-1, :2, 1:], atol=1e-6)
        assert np.isnan(found[:, 1]).all()
        assert np.isnan(file.sample(5e9 + 40, freqs, ["A"], None)).all()
        for time, points in ((0, freqs), (5e9 + 76, freqs), (5e9, freqs * 2), (np.nan, freqs)):
            assert np.isnan(file.sample(time, points, ["A"], None)).all()
        with pytest.raises(SolutionsError, match=r"'CygA'.*'CasA', '3C 196'"):
            file.sample(5e9, freqs, ["A"], ["CygA"])
        with ThreadPoolExecutor(4) as pool:
            times = np.tile(ours.axes.times, 20)
            got = list(pool.map(lambda time: file.sample(time, freqs, ["A"], None), times))
        assert_allclose(got, np.tile(ours.jones[:, ::-1, :1], (20, 1, 1, 1, 1, 1)), atol=1e-6)
    with pytest.raises(SolutionsError, match="closed"):
        dict(file.trace)


def test_a_failed_or_refused_write_leaves_the_old_file(make_solutions, path):
    old, new = make_solutions(), make_solutions(seed=1)
    write_solutions(path, old)
    before = path.read_bytes()
    with pytest.raises(SolutionsError, match="--overwrite"):
        write_solutions(path, new)
    for blocks in (new.jones[:2], [*new.jones, new.jones[0]], new.jones[:, :1]):
        with pytest.raises(SolutionsError, match="Cannot write"):
            store_plain(path, new.axes, blocks)
    with pytest.raises(SolutionsError, match="more than one station is called 'A'"):
        write_solutions(path, make_solutions(stations=("A", "A")), overwrite=True)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
    write_solutions(path, new, overwrite=True)
    assert_allclose(read_solutions(path).jones, new.jones, atol=1e-6)


@pytest.mark.parametrize(("name", "why"), [(".", "is a folder"), ("no/a.h5", "no folder")])
def test_unusable_targets(tmp_path, name, why):
    with pytest.raises(SolutionsError, match=why):
        check_target(tmp_path / name, overwrite=True)


def test_unreadable_files(make_solutions, path):
    with pytest.raises(SolutionsError, match="No such file"):
        read_solutions(path)
    write_solutions(path, make_solutions())
    with h5py.File(path, "r+") as file:
        file["sol000"].attrs["stochcal_format"] = 99
    with pytest.raises(SolutionsError, match=r"format 99.*Upgrade"):
        read_solutions(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(SolutionsError, match="damaged"):
        read_solutions(path)
    path.write_text("text")
    with pytest.raises(SolutionsError, match="not an H5parm"):
        read_solutions(path)


def test_description(make_solutions, path):
    ours = make_solutions()
    ours.jones[:, :, 1] = np.nan
    write_solutions(path, ours)
    text = "\n".join(describe(path))
    for part in ("3 of 10 s, 2017-04-27", "100.000 to 109.000 MHz", "33.3%", "stations: 1 (B)"):
        assert part in text
