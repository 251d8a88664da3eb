"""The numbers behind the figures, and the advice drawn from them."""

import tracemalloc

import numpy as np
import pytest

from stochcal.config import DataSettings
from stochcal.report import data_plots, statistics, waterfall
from stochcal.report.advice import advise
from stochcal.report.gains import reduce_gains
from stochcal.report.record import Record, read_record
from stochcal.report.words import percent, position
from stochcal.solutions.h5parm import SolutionFile
from support.ms_builder import Band, add_column, build, edit, grid, look
from support.reports import store, unit_gains

RUN = Record(settings={"output": "residual", "output_column": "AFTER"})


def reduced(folder, jones, gains="diagonal"):
    with SolutionFile(store(folder / "s.h5", jones, gains)) as file:
        return reduce_gains(file, (), 6)


def findings(gains, record=RUN, data=None):
    return " ".join(advice.finding for advice in advise(gains, record, data))


def statistics_of(folder, change, rows=None):
    """The statistics of a set whose column AFTER is `change(DATA, UVW)`."""
    path = build(folder / "a.ms", rows)
    with edit(path) as table:
        add_column(table, "AFTER")
        table.putcol("AFTER", change(table.getcol("DATA"), table.getcol("UVW")))
    gains = reduced(folder, unit_gains(directions=2))
    return gains, statistics.data_statistics([path], DataSettings(), "AFTER", gains)


def test_maps_hold_the_gains_relative_to_a_good_station(tmp_path):
    random = np.random.default_rng(0)
    shape = (4, 3, 5, 2, 2, 2)
    jones = (random.normal(size=shape) + 1j * random.normal(size=shape)).astype(np.complex64)
    jones[1, 0, 0] = np.nan
    jones[:, :, 1, 0, 1, 1] *= 1e-3
    gains = reduced(tmp_path, jones, "full")
    assert gains.reference > 1 and gains.interval != 1 and gains.band != 0
    for name, (row, column) in {"XX": (0, 0), "XY": (0, 1), "YX": (1, 0), "YY": (1, 1)}.items():
        maps, at = gains.maps, (1, list(gains.elements).index(name))
        values = jones[:, :, :, 1, row, column]
        phase = np.angle(values / jones[:, :, gains.reference, None, 1, column, column])
        for found, expected in (
            (maps.amplitude_time, np.nanmean(np.abs(values), axis=1)),
            (maps.amplitude_freq, np.nanmean(np.abs(values), axis=0)),
            (maps.phase_time, phase[:, gains.band]),
            (maps.phase_freq, phase[gains.interval]),
        ):
            np.testing.assert_allclose(found[at], expected.T, atol=1e-4)


def test_a_long_file_is_reduced_in_little_memory(tmp_path):
    jones = unit_gains(600, 128, 12)
    jones[599, :, 3] = np.nan
    with SolutionFile(store(tmp_path / "s.h5", jones, "scalar-phase")) as file:
        tracemalloc.start()
        gains = reduce_gains(file, (), 6)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < jones.nbytes / 10
    assert np.argwhere(gains.failures.by_time).tolist() == [[3, 255]]
    assert np.flatnonzero(gains.failures.interval).tolist() == [599]


@pytest.mark.parametrize(
    ("where", "factor", "expected"),
    [
        (np.s_[:], np.nan, "No solution is good."),
        (np.s_[:, :, 2], np.nan, "No good solution for 1 station: S2."),
        (np.s_[:2, :, 4], np.nan, "Solutions fail much more often than elsewhere at S4."),
        (np.s_[:, :, :, 1], np.nan, "Most solutions failed towards D1."),
        (np.s_[1:3], np.nan, "Most solutions failed in 2 intervals of 4: 1–2, counted from 0."),
        (np.s_[:, 2], np.nan, "Most solutions failed in 1 band of 3: 2, counted from 0."),
        (np.s_[:, :, 3], 10, "Gain amplitudes are far from the median station's at S3 (×10)."),
        (np.s_[::2, :, 1:, 0], -1, "Phases jump from one interval to the next towards D0."),
        (np.s_[:, ::2, 1:, 1], 1j, "Phases jump from one band to the next towards D1."),
        (np.s_[1:], np.nan, "Most solutions failed in 3 intervals of 4: 1–3, counted from 0."),
        (np.s_[:2, :2], np.nan, "Most solutions failed in 2 intervals of 4: 0–1, counted from 0."),
        (np.s_[:1, :, :, :1], np.nan, ""),
        (np.s_[:2, :1], np.nan, "16.7% of the solutions are bad."),
        (np.s_[:], 1e6, ""),
    ],
)
def test_each_fault_of_the_gains_gets_its_own_advice(tmp_path, where, factor, expected):
    jones = unit_gains(directions=3)
    jones[where] *= factor
    assert findings(reduced(tmp_path, jones)) == expected


@pytest.mark.parametrize(("growth", "advised"), [(0.5, False), (1.5, True)])
def test_a_consensus_that_does_not_settle_is_noticed(tmp_path, growth, advised):
    step = np.tile(np.arange(6), 2)
    trace = dict.fromkeys(("primal", "dual", "federated"), growth**step)
    trace |= {"centre": np.repeat([0, 1], 6), "interval": 0 * step, "step": step}
    found = findings(reduced(tmp_path, unit_gains()), read_record({}, trace))
    assert ("2 of 2 solves" in found) == advised


def spiky(data, uvw):
    data[::7, 3] *= 100
    return data / 20


def diffuse(data, uvw):
    lengths = np.linalg.norm(uvw, axis=1)
    return data * np.where(lengths < np.quantile(lengths, 0.2), 0.5, 0.05)[:, None, None]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda data, _: data / 10, None),
        (lambda data, _: data * 2, "AFTER is larger than DATA"),
        (lambda data, _: data / 10 + 0.5, "still plain to see towards D0."),
        (spiky, "as with interference"),
        (diffuse, "on the shortest baselines"),
    ],
)
def test_each_fault_of_the_residual_gets_its_advice(tmp_path, change, expected):
    gains, data = statistics_of(tmp_path, change, grid(4, 12))
    found = findings(gains, data=data)
    assert expected in found if expected else not found
    assert not findings(gains, Record(settings=RUN.settings | {"output": "corrected-data"}), data)


def test_the_ring_is_drawn_on_the_source_with_east_to_the_left(tmp_path):
    def source(data, uvw):  # At D1, 0.01 rad of right ascension east of the centre.
        east, drop = np.cos(0.5) * np.sin(0.01), np.cos(0.5) * (1 - np.cos(0.01))
        metres = uvw @ [east, np.sin(0.5) * drop, -np.cos(0.5) * drop]
        return (
            0 * data + np.exp(2j * np.pi * np.outer(metres, Band().freq_hz) / 299792458)[..., None]
        )

    gains, data = statistics_of(tmp_path, source, grid(4, 12))
    assert data.stamps["D1"][1].values[32, 32] == pytest.approx(1, abs=1e-3)
    axes = data_plots.field(data, gains.axes, same_scale=False).axes[1]
    (image,), (x, y) = axes.images, axes.collections[0].get_offsets()[1]
    row, column = np.unravel_index(image.get_array().argmax(), image.get_size())
    left, right, bottom, top = image.get_extent()
    pixel = (top - bottom) / 512
    assert image.origin == "lower" and axes.get_xlim() == (left, right) and left > x > 0 > right
    assert (x, y) == pytest.approx(
        (left - (column + 0.5) * pixel, bottom + (row + 0.5) * pixel), abs=pixel
    )


def test_the_waterfall_is_the_baseline_in_ascending_frequency(tmp_path):
    path = build(tmp_path / "a.ms", bands=[Band(freq_hz=151e6 - 1e5 * np.arange(8))])
    with look(path) as table:
        ours = (table.getcol("ANTENNA1") == 1) & (table.getcol("ANTENNA2") == 3)
        data, flag, row = (table.getcol(name)[ours] for name in ("DATA", "FLAG", "FLAG_ROW"))
    expected = np.abs(data[..., 0] + data[..., 3]) / 2
    expected[flag[..., 0] | flag[..., 3] | row[:, None]] = np.nan
    gains = reduced(tmp_path, unit_gains())
    found = statistics.data_statistics([path], DataSettings(), "NONE", gains, baseline=("S3", "S1"))
    np.testing.assert_allclose(found.waterfall.amplitude[0], expected[:, ::-1], rtol=1e-5)


def test_a_large_set_is_sampled(tmp_path, monkeypatch):
    monkeypatch.setattr(statistics, "_MOST_VISIBILITIES", 10 * 10 * 8)
    monkeypatch.setattr(waterfall, "MOST_SLOTS", 16)
    _, data = statistics_of(tmp_path, lambda data, _: data, grid(50))
    assert (data.slots_read, data.slots) == (10, 50)
    assert data.waterfall.sampled and data.waterfall.amplitude.shape == (2, 16, 8)


def test_rounding_keeps_the_meaning():
    assert [percent(x) for x in (0, 1e-6, 0.25, 0.99999, 1)] == [
        *("0%", "<0.1%", "25%", ">99.9%", "100%")
    ]
    assert position(-1e-9, np.radians(-0.5)) == "00h00m00.0s −00°30′00″"
    assert position(np.radians(123.4), np.radians(47.9999999)) == "08h13m36.0s +48°00′00″"
