"""Chains of terms: writing, reading, multiplying out and joining them."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stochcal.errors import SolutionsError
from stochcal.solutions.conversion.convert import convert
from stochcal.solutions.conversion.multiply import Data, Grid
from stochcal.solutions.describe import describe
from stochcal.solutions.h5parm import SolutionFile, read_solutions, write_chain
from stochcal.solutions.h5parm.join import join_terms
from stochcal.solutions.sampling.gains import sample_term
from stochcal.terms.term import product
from stochcal.terms.types import TYPES
from support.soltabs import add_soltab, cells, draw, header, multiplied, store, window

TIMES, FREQS = 5e9 + 10.0 * np.arange(7), 1.2e8 + 1e6 * np.arange(6)
HEADER = header([window(TIMES, FREQS)], stations=3)


def chain_of(kinds, seed=0, head=HEADER):
    """Terms that each have cells of their own."""
    rng = np.random.default_rng(seed)
    sizes = [(rng.choice([1, 2, 3, 7]), rng.choice([1, 4, 6]), rng.random() < 0.5) for _ in kinds]
    return [
        draw(rng, kind, head, cells(TIMES, slots), cells(FREQS, channels), bool(common))
        for kind, (slots, channels, common) in zip(kinds, sizes, strict=True)
    ]


def at_slots(solutions):
    """(slot, freq, station, direction, 2, 2)."""
    return solutions.jones[np.searchsorted(solutions.axes.time_edges[:, 0], TIMES) - 1]


@pytest.mark.parametrize("feeds", ["linear", "circular"])
@pytest.mark.parametrize("seed", range(3))
def test_every_type_in_any_order(tmp_path, seed, feeds):
    kinds = np.random.default_rng(seed).permutation([*TYPES, "full", "tec"]).tolist()
    chain = chain_of(kinds, seed)
    path = store(tmp_path / "chain.h5", replace(HEADER, feeds=feeds), chain)
    with SolutionFile(path) as file:
        assert [table.term.kind for table in file.terms] == kinds
        assert ("circular" in file.provenance.get("warning", "")) == (feeds == "circular")
        for table, term in zip(file.terms, chain, strict=True):
            assert table.term.common == term.term.common
            assert_array_equal(table.term.time_edges, term.term.time_edges)
            assert_array_equal(table.term.freq_edges, term.term.freq_edges)
            assert_allclose([table.read(k) for k in range(len(term.values))], term.values, 1e-12)
        between = FREQS + 3e5
        found = file.sample(TIMES[4], between, HEADER.stations)
        assert_allclose(found, multiplied(chain, TIMES[4], between, feeds), atol=1e-5)
    expected = [multiplied(chain, time, FREQS, feeds) for time in TIMES]
    assert_allclose(at_slots(read_solutions(path)), expected, atol=1e-5)


def test_layout_and_description(tmp_path):
    rng, whole = np.random.default_rng(0), (cells(TIMES, 7), cells(FREQS, 6))
    kinds = ["amplitude", "diagonal", "delay", "faraday", "scalar-phase", "tec", "rotation"]
    chain = [draw(rng, kind, HEADER, *whole, common=kind != "tec") for kind in kinds]
    path = store(tmp_path / "chain.h5", HEADER, chain)
    with h5py.File(path) as file:
        tables = {n: t for n, t in file["sol000"].items() if isinstance(t, h5py.Group)}
        assert {name: table["val"].attrs["AXES"].decode() for name, table in tables.items()} == {
            **dict.fromkeys(["amplitude000", "amplitude001", "phase001"], "time,freq,ant,pol"),
            **dict.fromkeys(["clock000", "rotationmeasure000", "phase002"], "time,freq,ant"),
            "rotation000": "time,freq,ant",
            "tec000": "time,freq,ant,dir",
        }
        assert file["sol000"].attrs["stochcal_format"] == 2
    assert "Term 6:     tec in TECU, for each direction (tec000)" in "\n".join(describe(path))
    add_soltab(path, "sol000/phase009", "phase", [0.0], ant=["ST0"])
    with pytest.raises(SolutionsError, match="added or removed"):
        read_solutions(path)


def test_blocks_of_several_cells_and_of_the_wrong_shape(tmp_path):
    term = draw(np.random.default_rng(0), "tec", HEADER, cells(TIMES, 1), cells(FREQS, 6))
    path, rest = tmp_path / "chain.h5", {"provenance": {}, "trace": {}, "overwrite": True}
    write_chain(
        path, HEADER, [(term.term, [term.values[:4], term.values[4], term.values[5:]])], **rest
    )
    for blocks in (term.values[1:], term.values.swapaxes(2, 3), [term.values, term.values]):
        with pytest.raises(SolutionsError, match="Cannot write"):
            write_chain(path, HEADER, [(term.term, blocks)], **rest)
    with SolutionFile(path) as file:
        found = sample_term(file, file.terms[0], TIMES, FREQS[:2], ["ST2", "new"], ["west"])
    assert_array_equal(found[:, 1, 0], term.values[:, 0, 2, 1:])
    assert np.isnan(found[:, :, 1]).all()


@pytest.mark.parametrize(
    ("kinds", "bad"),
    [
        (["diagonal", "tec"], [[0, 0], [0, 1]]),
        (["diagonal", "rotation"], [[0, 0], [1, 1]]),
        (["full", "amplitude"], [[0, 0], [0, 1]]),
        (["full", "full"], [[0, 0], [1, 1]]),
        (["tec", "diagonal"], [[1, 1], [1, 1]]),
    ],
)
def test_a_bad_element_spoils_only_what_depends_on_it(tmp_path, kinds, bad):
    chain, bad = chain_of(kinds), np.array(bad, bool)
    expected = np.broadcast_to(multiplied(chain, TIMES[0], FREQS), (6, 3, 2, 2, 2)).copy()
    chain[0].values[:, :, 1, :, -1] = np.nan
    expected[:, 1, :, bad] = np.nan
    found = read_solutions(store(tmp_path / "chain.h5", HEADER, chain)).jones[0]
    assert_allclose(found, expected, atol=1e-5)


def test_other_tools_soltabs_go_in_the_order_named(tmp_path):
    chain, path = chain_of(["delay", "diagonal-phase", "faraday", "amplitude"]), tmp_path / "s.h5"
    rng, names = np.random.default_rng(1), []
    for index, term in enumerate(chain):
        slots, channels = [(1, 6), (7, 2), (1, 6), (1, 3)][index]
        common = index != 3
        chain[index] = term = draw(
            rng, term.term.kind, HEADER, cells(TIMES, slots), cells(FREQS, channels), common
        )
        axes = {"time": term.term.time_edges.mean(1), "freq": term.term.centres_hz}
        axes |= {"ant": HEADER.stations, "dir": ["[pointing]"] if common else ["[east]", "[west]"]}
        values = term.values[..., 0] if term.values.shape[-1] == 1 else term.values
        axes |= {"pol": ["XX", "YY"]} if values.ndim == 5 else {}
        names.append(f"table{9 - index}")
        add_soltab(path, f"s/{names[-1]}", TYPES[term.term.kind].soltabs[0], values, **axes)
    for order in (slice(None), slice(None, None, -1)):
        with SolutionFile(path, soltabs=names[order]) as file:
            found = file.sample(TIMES[3], FREQS, HEADER.stations, ["east", "west"])
        assert_allclose(found, multiplied(chain[order], TIMES[3], FREQS), atol=1e-5)
    with pytest.raises(SolutionsError, match="does not say which of its soltabs belong"):
        read_solutions(path)
    with pytest.raises(SolutionsError, match=r"every channel.*convert --ms"):
        read_solutions(path, soltabs=names)
    with pytest.raises(SolutionsError, match="Give the data with --ms"):
        convert(path, tmp_path / "out.h5", soltabs=names)
    grid = Grid(Data(HEADER.windows, TIMES, 10.0, "linear"))
    (out,) = convert(path, tmp_path / "out.h5", soltabs=names, grid=grid)
    expected = [multiplied(chain, time, FREQS) for time in TIMES]
    assert_allclose(at_slots(read_solutions(out)), expected, atol=1e-5)


def test_multiplying_out_on_a_chosen_grid(tmp_path, caplog):
    rng = np.random.default_rng(0)
    chain = [
        draw(rng, "delay", HEADER, cells(TIMES, 1), cells(FREQS, 6), common=True),
        draw(rng, "diagonal", HEADER, cells(TIMES, 7), cells(FREQS, 6)),
    ]
    chain[0].values[0, :, 2] = np.nan
    path = store(tmp_path / "chain.h5", HEADER, chain)
    exact = read_solutions(*convert(path, tmp_path / "exact.h5"))
    assert_allclose(exact.jones, read_solutions(path).jones, atol=1e-6)
    assert "bad solution becomes NaN" in caplog.text and "change within" not in caplog.text
    coarse = read_solutions(*convert(path, tmp_path / "coarse.h5", grid=Grid(None, 30.0, 2e6)))
    assert coarse.axes.gains == "diagonal"
    assert_allclose(coarse.axes.freq_hz, FREQS[::2] + 5e5)
    expected = [multiplied(chain, time, coarse.axes.freq_hz) for time in TIMES[[1, 4, 6]]]
    assert_allclose(coarse.jones, expected, atol=1e-5)
    assert "The gains change within the cells" in caplog.text


@pytest.mark.parametrize("offset", [0, 3, 6], ids=["identical", "overlapping", "adjoining"])
@pytest.mark.parametrize("cut_off", [False, True])
def test_joining_centres_loses_nothing(tmp_path, offset, cut_off):
    rng, chains, paths = np.random.default_rng(0), [], []
    tec = draw(rng, "tec", HEADER, cells(TIMES, 2), np.array([[1e8, 2e8]]))
    for centre in range(2):
        freqs = FREQS + 1e6 * offset * centre
        head = replace(HEADER, windows=(window(TIMES, freqs, f"/{centre}.ms", f"d{centre}"),))
        own = replace(tec, values=tec.values.copy())
        own.values[2] += 0.01 * cut_off * centre
        of_window = {"channel_cells": np.arange(6) // 2}
        bandpass = draw(rng, "diagonal", head, cells(TIMES, 7), cells(freqs, 2), **of_window)
        chains.append([bandpass, own])
        paths.append(store(tmp_path / f"{centre}.h5", head, chains[-1]))
    with SolutionFile(paths[0]) as north, SolutionFile(paths[1]) as south:
        head, terms = join_terms([north, south])
        assert terms[1].split == cut_off
        assert len(terms[1].term.freq_edges) == 1 + cut_off
        assert not terms[0].split
        joined = [(term.term, term.blocks()) for term in terms]
        write_chain(tmp_path / "all.h5", head, joined, provenance={}, trace={}, overwrite=True)
    with SolutionFile(tmp_path / "all.h5") as file:
        assert ("overlap" in file.provenance.get("warning", "")) == (offset < 6)
        for own, chain in zip(head.windows, chains, strict=True):
            at = TIMES[4:5], own.freq_hz, head.stations
            factors = [(t.term.kind, sample_term(file, t, *at, window=own)[0]) for t in file.terms]
            expected = multiplied(chain, TIMES[4], own.freq_hz)
            assert_allclose(product(factors, own.freq_hz, "linear"), expected, atol=1e-5)


def test_files_of_different_jobs_are_not_joined(tmp_path):
    paths = [store(tmp_path / f"{kind}.h5", HEADER, chain_of([kind])) for kind in ("tec", "delay")]
    with SolutionFile(paths[0]) as first, SolutionFile(paths[1]) as other:  # noqa: SIM117
        with pytest.raises(SolutionsError, match="not parts of one job"):
            join_terms([first, other])
