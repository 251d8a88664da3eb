"""AOFlagger on arrays, and `stochcal flag` on Measurement Sets."""

import sys
import tracemalloc

import numpy as np
import pytest

from stochcal import flagging
from stochcal.errors import InputError
from stochcal.flagging import find_interference, flag_column
from stochcal_cli.main import main
from support.ms_builder import Band, build, edit, grid, join, look, open_ms, take

pytest.importorskip("aoflagger")


def noise(*shape):
    random = np.random.default_rng(4)
    return (random.normal(size=shape) + 1j * random.normal(size=shape)).astype(np.complex64)


def column(path, name):
    with look(path) as table:
        return table.getcol(name)


def with_spikes(path, rows, flagged=0.02):
    """Noise with strong spikes. Returns where they are, as (row, channel)."""
    build(path, rows, [Band(freq_hz=150e6 + 1e5 * np.arange(32))])
    random = np.random.default_rng(2)
    with edit(path) as table:
        data = table.getcol("DATA")
        spikes = random.random(data.shape[:2]) < 0.003
        data[spikes] += 80
        table.putcol("DATA", data)
        table.putcol("FLAG", random.random(data.shape) < flagged)
        table.putcol("FLAG_ROW", np.zeros(len(data), bool))
    return spikes


@pytest.mark.parametrize("correlations", [1, 2, 4])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_interference_is_found_where_it_is_at_any_scale(correlations, scale):
    data = noise(90, 48, correlations)
    data[20:60, 7] += 8
    data[70, 30] += 40
    mask = find_interference(data * np.float32(scale))
    assert mask[20:60, 7].all() and mask[70, 30]
    assert mask.mean() < 0.06


def test_a_lower_threshold_flags_more():
    shares = [find_interference(noise(90, 48, 4), threshold=t).mean() for t in (0.6, 1, 2)]
    assert shares[0] > shares[1] > shares[2]


def test_a_dead_correlation_does_not_hide_the_others():
    data = noise(60, 32, 4)
    data[..., 1] = np.nan
    data[9, 9, 0], data[30, 4, 3] = np.inf, 90
    mask = find_interference(data)
    assert mask[9, 9] and mask[30, 4] and mask.mean() < 0.05


@pytest.mark.parametrize(
    ("shape", "options"),
    [((8, 8), {}), ((8, 8, 3), {}), ((8, 8, 4), {"threshold": 0}), ((8, 8, 4), {"flags": [1]})],
)
def test_bad_arguments_are_refused(shape, options):
    with pytest.raises(InputError):
        find_interference(noise(*shape), **options)


def test_flags_are_written_only_on_request_and_only_added(tmp_path, capsys):
    rows = grid(40, 4, autos=True)
    rows = take(rows, np.random.default_rng(0).permutation(len(rows["TIME"]))[:-20])
    path, cross = tmp_path / "a.ms", rows["ANTENNA1"] != rows["ANTENNA2"]
    spikes = with_spikes(path, rows)
    before, data = column(path, "FLAG"), column(path, "DATA")

    assert main(["flag", str(path), "--column", "DATA"]) == 0
    promised = capsys.readouterr().out
    assert np.array_equal(column(path, "FLAG"), before)

    assert main(["flag", str(path), "--column", "DATA", "--write-flags"]) == 0
    after = column(path, "FLAG")
    assert after[before].all() and np.array_equal(after[~cross], before[~cross])
    assert after[spikes & cross[:, None] & ~before.any(axis=2)].all()
    added = (after & ~before)[cross].mean()
    assert added < 0.04 and f"would flag {added:.2%}" in promised
    assert np.array_equal(column(path, "DATA"), data)


def test_flagged_cross_hands_do_not_spread(tmp_path):
    with_spikes(path := tmp_path / "a.ms", grid(40, 3))
    with edit(path) as table:
        table.putcol("FLAG", np.broadcast_to([False, True, True, False], (120, 32, 4)).copy())
    assert main(["flag", str(path), "--column", "DATA", "--write-flags"]) == 0
    assert 0 < column(path, "FLAG")[..., 0].mean() < 0.04


def test_zeros_are_neither_flagged_nor_taken_for_the_noise(tmp_path):
    with_spikes(path := tmp_path / "a.ms", grid(60, 3), flagged=0)
    with edit(path) as table:
        data = table.getcol("DATA")
        data[:130] = data[::3] = 0
        table.putcol("DATA", data)
    assert main(["flag", str(path), "--column", "DATA", "--write-flags"]) == 0
    flags = column(path, "FLAG")
    assert not flags[data == 0].any() and 0 < flags[data != 0].mean() < 0.1


def test_a_small_budget_bounds_memory_and_still_finds_everything(tmp_path):
    spikes = with_spikes(path := tmp_path / "a.ms", grid(150, 9), flagged=0)
    with open_ms(path, writable=True) as ms:
        tracemalloc.start()
        count = flag_column(ms, "DATA", budget=2_000_000, write=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    flags = column(path, "FLAG")
    assert peak < 3_000_000 < 8 * flags.size
    assert (count.values, count.found) == (flags.size, flags.sum())
    assert flags[spikes].all()


def test_every_window_and_repeated_row_is_searched_once(tmp_path):
    rows = join(grid(8, 3, bands=(0, 1)), grid(2, 3))
    bands = [Band(), Band(freq_hz=170e6 - 1e5 * np.arange(5), corr_types=(5, 8))]
    with open_ms(build(tmp_path / "a.ms", rows, bands)) as ms:
        assert flag_column(ms, "DATA", budget=1 << 24).values == 30 * 8 * 4 + 24 * 5 * 2


def test_a_bad_set_or_strategy_is_refused_before_anything_is_written(tmp_path, capsys):
    with_spikes(path := tmp_path / "a.ms", grid(20, 3))
    before = column(path, "FLAG")
    (broken := tmp_path / "broken.lua").write_text("function execute(input) nothing() end")
    start = ["flag", str(path), "--write-flags"]
    for words, message in (
        ([], "Columns with visibilities: DATA"),
        ([str(tmp_path / "b.ms"), "--column", "DATA"], "does not exist"),
        (["--column", "DATA", "--strategy", str(broken)], "strategy"),
        (["--column", "DATA", "--strategy", str(broken), "--threshold", "2"], "base_threshold"),
    ):
        assert main([*start, *words]) == 2
        assert message in capsys.readouterr().err
    assert np.array_equal(column(path, "FLAG"), before)


def test_a_missing_extra_is_named(monkeypatch, capsys):
    flagging._load.cache_clear()
    monkeypatch.setitem(sys.modules, "aoflagger", None)
    assert main(["flag", "a.ms"]) == 2
    assert "stochcal[flag]" in capsys.readouterr().err
