"""Joining the solution files of centres that ran as services."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from stochcal.config import Settings
from stochcal.protocol.summary import Summary
from stochcal.roles.fusion.merge import merge
from stochcal.solutions.h5parm import read_solutions
from stochcal.solutions.model import Axes
from support.soltabs import cells, draw, header, multiplied, store, store_plain, window

TIMES, FREQS = 5e9 + 10.0 * np.arange(4), 1.2e8 + 1e6 * np.arange(8).reshape(2, 4)
HEADERS = [header([window(TIMES, own, f"/{own[0]}.ms")]) for own in FREQS]


def merged(parts, target):
    plan = SimpleNamespace(gains="diagonal", polarised=(False, False))
    summary = merge(parts, target, plan, [], Settings(), Summary("", None, 4, 0, 1.0, {}, (), ()))
    return read_solutions(target), summary.warnings


def test_a_centre_that_was_cut_off_keeps_its_own_values(tmp_path):
    rng, whole = np.random.default_rng(0), np.array([[1e8, 2e8]])
    tecs = [draw(rng, "tec", head, cells(TIMES, 1), whole) for head in HEADERS]
    for own, warned in ((tecs[:1] * 2, 0), (tecs, 1)):
        parts = [store(tmp_path / f"{k}.h5", HEADERS[k], [own[k]]) for k in range(2)]
        solutions, warnings = merged(parts, tmp_path / "all.h5")
        expected = [multiplied([own[k]], TIMES[2], FREQS[k]) for k in range(2)]
        assert_allclose(solutions.jones[2], np.concatenate(expected), atol=1e-6)
        assert len(warnings) == warned
    assert "different values for tec" in warnings[0]


def test_a_dead_receptor_survives_the_common_gauge(tmp_path):
    rng, parts = np.random.default_rng(0), [tmp_path / "0.h5", tmp_path / "1.h5"]
    jones = np.exp(6j * rng.random((2, 4, 1, 5, 2, 2, 1))) * np.eye(2)
    jones[1, 2, :, 3, :, 1, 1] = np.nan
    for path, head, freqs, own in zip(parts, HEADERS, FREQS, jones, strict=True):
        where = head.stations, head.positions, head.directions, head.radec
        axes = Axes(
            cells(TIMES, 1), cells(freqs, 4), freqs.mean()[None], *where, "diagonal", "linear"
        )
        store_plain(path, axes, own, head.windows)
    found = merged(parts, tmp_path / "all.h5")[0].jones.diagonal(0, -2, -1)
    given = np.concatenate(jones, axis=1).diagonal(0, -2, -1)
    assert_array_equal(np.isnan(found), np.isnan(given))
    assert_allclose(found / found[:, :, :1], given / given[:, :, :1], atol=1e-5)
