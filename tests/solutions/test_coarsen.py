"""The default grid of a chain's product."""

import logging
import shutil
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from stochcal.errors import SolutionsError
from stochcal.solutions.conversion import multiply
from stochcal.solutions.conversion.convert import convert
from stochcal.solutions.h5parm import SolutionFile, read_solutions
from support.soltabs import cells, draw, header, store, window

TIMES, FREQS = 5e9 + 4.0 * np.arange(40), 1.3e8 + 1e4 * np.arange(240)


def slow_chain(path, seed, freqs=FREQS):
    """A bandpass with a step and a bad channel, and a drifting TEC with a jump and a bad slot."""
    rng, head = np.random.default_rng(seed), header([window(TIMES, freqs)])
    bandpass = draw(rng, "diagonal", head, cells(TIMES, 40), cells(FREQS, 1), common=True)
    bandpass.values[:, :77], bandpass.values[:, 77:] = bandpass.values[0, :2].copy()
    bandpass.values[:, 150, 1, :, 0] = np.nan
    tec = draw(rng, "tec", head, cells(TIMES, 1), cells(FREQS, 240))
    drift = 1e-3 * np.arange(40) + 0.5 * (np.arange(40) == 13)
    tec.values = 4 * tec.values[0] + np.multiply.outer(drift, tec.values[1])
    tec.values[30, :, 2] = np.nan
    phases = np.exp(-8.44797245e9j * tec.values / FREQS[:, None, None, None])
    return store(path, head, [bandpass, tec]), bandpass.values * phases


def as_other_tools_read(path):
    """(time, freq, station, direction, receptor) from the nearest values on the file's axes."""
    with h5py.File(path) as file:
        table = file["sol000/phase000"]
        gains = file["sol000/amplitude000/val"][:] * np.exp(1j * table["val"][:])
        times, freqs = (
            np.abs(table[name][:] - wanted[:, None]).argmin(axis=1)
            for name, wanted in (("time", TIMES), ("freq", FREQS))
        )
    return gains[times][:, freqs]


@pytest.mark.parametrize(("seed", "order"), [(0, 1), (1, -1), (2, 1)])
@pytest.mark.parametrize("tolerance", [0.03, 0.01])
def test_the_grid_is_coarse_and_within_its_tolerance(tmp_path, monkeypatch, seed, order, tolerance):
    monkeypatch.setattr(multiply, "_PROBED", 1)  # As for a night, of which little is probed.
    monkeypatch.setattr(multiply, "_PIECE", 1000)
    source, exact = slow_chain(tmp_path / "chain.h5", seed, FREQS[::order])
    (out,) = convert(source, tmp_path / "out.h5", grid=multiply.Grid(tolerance=tolerance))
    found = as_other_tools_read(out)
    assert np.array_equal(np.isnan(found), np.isnan(exact))
    errors = np.sqrt(np.nanmean((np.abs(found - exact) / np.abs(exact)) ** 2, axis=(1, 2, 4)))
    assert tolerance / 4 < errors.mean() and errors.mean(axis=0).max() < tolerance
    assert errors.max() < 2 * tolerance
    assert out.stat().st_size < 24 * exact.size * 0.004 / tolerance


def test_the_exact_product_and_chosen_steps_remain(tmp_path):
    source, exact = slow_chain(tmp_path / "chain.h5", 0)
    (out,) = convert(source, tmp_path / "exact.h5", grid=multiply.Grid(tolerance=0))
    np.testing.assert_allclose(as_other_tools_read(out), exact, atol=1e-5)
    (out,) = convert(source, tmp_path / "steps.h5", grid=multiply.Grid(None, 8.0, 2e4))
    assert read_solutions(out).jones.shape[:2] == (20, 120)


def test_the_size_is_told_and_must_fit_the_disk(tmp_path, caplog, monkeypatch):
    source, _ = slow_chain(tmp_path / "chain.h5", 0)
    grid = multiply.Grid(tolerance=0)
    with caplog.at_level(logging.INFO, "stochcal"):
        (out,) = convert(source, tmp_path / "out.h5", grid=grid)
    assert "will take 5MB for 40 interval(s) × 240 band(s)" in caplog.text
    with SolutionFile(source) as file:
        size = multiply.multiply_out(file, grid).stored_bytes()
    assert size == pytest.approx(out.stat().st_size, rel=0.02)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size - 1))
    with pytest.raises(SolutionsError, match=r"would take 5MB.*--grid-tolerance"):
        convert(source, tmp_path / "full.h5", grid=grid)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["chain.h5", "out.h5"]
