"""Chains of terms in the report: their units, the choice, and the advice."""

import json
import tracemalloc

import numpy as np
import pytest

from stochcal.report import canvas, write_report
from stochcal.report.advice import advise
from stochcal.report.gains import reduce_gains
from stochcal.report.record import Record, read_record
from stochcal.report.terms import sample_terms
from stochcal.roles.fusion.choice import Choice
from stochcal.solutions.h5parm import SolutionFile
from stochcal.solutions.h5parm.writer import write_chain
from stochcal.solutions.inputs import Header, SolvedWindow
from stochcal.terms.term import Term
from support.reports import Page, store, unit_gains

SECONDS, CHANNELS, STATIONS = 600, 4, 9


def store_chain(path, terms, provenance=None):
    """Write terms, each a kind and its values (time, freq, station, direction, element)."""
    hz = 120e6 + 1e6 * (np.arange(CHANNELS) + 0.5)
    spans = np.array([[5e9, 5e9 + SECONDS]])
    window = SolvedWindow("a.ms", 0, "", (0.0, 0.5), spans, hz, np.full(CHANNELS, 1e6))
    positions = np.outer(np.arange(STATIONS), [100.0, 0, 0])
    names = tuple(f"S{n}" for n in range(STATIONS))
    header = Header(names, positions, ("D0", "<i>"), np.zeros((2, 2)), "linear", (window,))
    described = []
    for kind, values in terms:
        times, freqs, _, directions, _ = values.shape
        time_edges = 5e9 + SECONDS / times * (np.arange(times)[:, None] + [0, 1])
        freq_edges = 120e6 + 1e6 * CHANNELS / freqs * (np.arange(freqs)[:, None] + [0, 1])
        cells = np.arange(CHANNELS) * freqs // CHANNELS
        described.append((Term(kind, time_edges, freq_edges, directions == 1, cells), [values]))
    trace = dict.fromkeys(("centre", "interval", "step"), np.zeros(1, int))
    trace |= dict.fromkeys(("primal", "dual", "federated"), np.full(1, np.nan))
    write_chain(path, header, described, provenance=provenance or {}, trace=trace, overwrite=False)
    return path


def draw(times=1, freqs=1, directions=2, elements=1):
    return np.random.default_rng(1).uniform(-1, 1, (times, freqs, STATIONS, directions, elements))


def sampled(path, names=()):
    with SolutionFile(path) as file:
        gains = reduce_gains(file, names, 6)
        return gains, sample_terms(file, gains)


@pytest.mark.parametrize(
    ("kind", "stored", "shown", "label"),
    [
        ("tec", 0.1, 0.1, "TEC (TECU)"),
        ("delay", 5e-8, 50, "Delay (ns)"),
        ("faraday", 2, 2, "Rotation measure (rad/m²)"),
        ("rotation", np.pi / 4, 45, "Rotation (deg)"),
        ("scalar-phase", np.pi / 4, 45, "Phase (deg)"),
    ],
)
def test_a_term_is_in_its_own_unit_and_relative_to_a_good_station(
    tmp_path, kind, stored, shown, label
):
    values = draw(times=3, freqs=2)
    values[:, :, 0] = values[1, 0, 1] = np.nan
    gains, (sample,) = sampled(store_chain(tmp_path / "s.h5", [(kind, stored * values)]), ["<i>"])
    assert gains.reference == 2 and sample.stations.tolist() == [1, 3, 4, 5, 6, 8]
    (quantity,) = sample.quantities
    wanted = shown * (values - values[:, :, 2:3])[:, :, :, 1:]
    time = sample.time_s.tolist().index(sample.at_time_s)
    cell = sample.freq_hz.tolist().index(sample.at_freq_hz)
    assert quantity.label == label and time != 1
    np.testing.assert_allclose(quantity.by_time, wanted[:, cell, sample.stations], atol=1e-4)
    np.testing.assert_allclose(quantity.by_freq, wanted[time][:, sample.stations], atol=1e-4)
    np.testing.assert_allclose(quantity.by_station[0], wanted[time, cell], atol=1e-4)


def test_a_matrix_is_shown_as_amplitudes_and_phases(tmp_path):
    phase = draw(elements=4)
    path = store_chain(tmp_path / "s.h5", [("full", [2, 0.1, 0.2, 3] * np.exp(1j * phase))])
    gains, (sample,) = sampled(path)
    amplitude, angle, cross = (quantity.by_station[0] for quantity in sample.quantities)
    assert np.allclose(amplitude, [2, 3]) and np.allclose(cross, [0.1, 0.2])
    wanted = (phase[0, 0] - phase[0, 0, gains.reference])[..., [0, 3]]
    np.testing.assert_allclose(angle, np.degrees(wanted), atol=1e-3)


def test_a_long_term_is_sampled_in_memory_that_does_not_grow(tmp_path, monkeypatch):
    monkeypatch.setattr("stochcal.report.terms.MOST_POINTS", 10)
    values = draw(times=SECONDS, freqs=CHANNELS)
    with SolutionFile(store_chain(tmp_path / "s.h5", [("tec", values)])) as file:
        gains = reduce_gains(file, (), 6)
        tracemalloc.start()
        (sample,) = sample_terms(file, gains)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < values.nbytes / 3
    np.testing.assert_allclose(sample.time_s - 5e9, np.arange(30.5, SECONDS, 60))


def test_the_page_has_each_term_and_the_choice_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "DPI", 30)
    best, other = {"term": ["tec:tie=<b>+S 1"]}, {"interval_slots": 10}
    choice = Choice(best, "<script>why</script>", [(other, 0.1), (best, 0.01), ({}, np.nan)])
    terms = [("scalar", 2 + 1j * draw(1, 4, 1)), ("tec", 10 * draw(times=5))]
    path = store_chain(tmp_path / "s.h5", terms, {"choice": choice.record()})
    write_report(path, [], tmp_path / "s.html")
    page = Page((tmp_path / "s.html").read_text())
    assert page.pictures[:3] == ["1. Scalar: all directions", "2. TEC: D0", "2. TEC: <i>"]
    assert not {"script", "b", "i"} & {name for name, _ in page.elements}
    for text in (
        "<script>why</script>",
        "--term 'tec:tie=<b>+S 1'-20.00 dBChosen--interval-slots 10-10.00 dBunknown",
        "2. TECeach its own5 cells of 120 sconstanttec000",
        "None of the report's checks",
    ):
        assert text in page.text
    assert "onvergence" not in page.text


@pytest.mark.parametrize(
    "text", ["[]", "{", '{"options": [1], "reason": "", "candidates": []}', '{"candidates": [0]}']
)
def test_a_damaged_choice_is_named(text):
    record = read_record({"choice": text}, {})
    assert record.choice is None and record.unreadable == ["choice"]


def test_a_summary_without_the_later_fields_is_read():
    stored = {"solutions": "s.h5", "output_column": None, "intervals": 3, "resumed": 0}
    stored |= {"seconds": 1.0, "counts": {}, "unfederated": [], "warnings": []}
    assert read_record({"summary": json.dumps(stored)}, {}).summary.intervals == 3


@pytest.mark.parametrize("receptor", [0, 1])
def test_a_lost_receptor_is_told_apart_from_a_lost_station(tmp_path, receptor):
    values = np.full((2, 1, STATIONS, 2, 2), 3 + 0j)
    values[:, :, 0, :, receptor] = np.nan
    gains, _ = sampled(store_chain(tmp_path / "s.h5", [("diagonal", values)]))
    assert not gains.failures.station.any() and gains.reference == 1
    np.testing.assert_allclose(gains.amplitude, 3)
    (advice,) = advise(gains, Record(), None)
    assert advice.finding == "Many solutions are known for one receptor only at S0."


def test_moving_gains_point_to_auto_unless_it_chose_them(tmp_path):
    jones = unit_gains()
    jones[::2, :, 1:] *= -1
    gains, terms = sampled(store(tmp_path / "s.h5", jones))
    chosen = read_record({"choice": Choice({}, "", []).record()}, {})
    remedies = [advise(gains, record, None)[0].remedy for record in (Record(), chosen)]
    assert ["--auto" in text for text in remedies] == [True, False] and not terms
