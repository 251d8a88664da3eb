"""Small versions of the recipes."""

import subprocess
import sys
from pathlib import Path

import bandpass
import burst
import chain_flux_loss
import far_sources
import fast_rotation
import flux_loss
import interference
import pytest
import refresh
import rotation_measure

pytestmark = pytest.mark.qualify


def test_more_interference_is_found_in_the_residual(tmp_path, seed):
    pytest.importorskip("aoflagger")
    found = interference.measure(tmp_path, seed, "narrow", 3, slots=60, baselines=24)
    assert found["RESIDUAL_DATA"] > found["DATA"] + 0.2


def test_far_sources_are_better_removed_before_averaging(tmp_path, seed, public_data):
    (ateam,) = public_data.rglob("prefactor_A-Team_lowres.skymodel")
    errors = far_sources.measure(tmp_path, seed, ateam, drift_rad=0.1, stations=16, slots=20)
    ours, untouched = errors.pop("Removed first"), errors.pop("Not removed")
    assert ours < 0.7 * min(errors.values())
    assert errors["With smearing"] < 0.2 * untouched


def test_a_long_interval_that_exceeds_the_budget_is_used_whole(tmp_path, seed):
    short, long = (
        bandpass.measure(tmp_path / str(slots), seed, slots, stations=12, noise=0.5, memory="8MB")
        for slots in (10, 160)
    )
    assert short.lost == long.lost == 0
    assert long.data_mib > 2 * 8
    assert short.error / long.error == pytest.approx(4, rel=0.2)


def test_a_burst_survives_in_its_place(tmp_path, seed):
    found = burst.measure(tmp_path, seed, fluence_jy_s=3)
    assert 0.9 < found.kept < 1.1
    assert found.offset_arcsec < 10  # The longest baselines resolve about 60″.


@pytest.mark.parametrize(
    ("case", "rm"),
    [
        (rotation_measure.Case(), 12),
        (rotation_measure.Case(ionosphere_rm=1), 13),
        (rotation_measure.Case("full", xy_phase_deg=150), -12),
        (rotation_measure.Case("diagonal", xy_phase_deg=150, calibrator_u=0.1), 12),
    ],
)
def test_the_rotation_measure_is_recovered_as_far_as_the_gauge_allows(tmp_path, seed, case, rm):
    peak = rotation_measure.measure(tmp_path, seed, case)
    assert peak.rm == pytest.approx(rm, abs=0.05)
    assert 0.8 < peak.height < 1.1


def test_consensus_saves_a_point_and_a_uv_cut_a_broad_source(tmp_path, seed):
    kept = flux_loss.measure(tmp_path, seed, stations=24)
    assert kept["Each band alone"][0] + 0.05 < kept["Consensus"][0] < 1
    assert kept["Consensus"][1] < 0.9
    assert kept["Consensus, uv cut"][1] == pytest.approx(1, abs=0.07)


def test_a_faraday_term_follows_a_fast_rotation(tmp_path, seed, monkeypatch):
    monkeypatch.delitem(fast_rotation.CHOICES, "Full gains for each second")
    slow, term = fast_rotation.measure(tmp_path, seed, stations=12).values()
    assert term.rms == pytest.approx(1, abs=0.1)
    assert slow.rms > 5
    assert 0.75 < term.polarised < 1.05


def test_a_chain_saves_more_of_a_point_than_free_bands(tmp_path, seed, monkeypatch):
    for name in ("`--auto`", "Diagonal gains for each slot, with consensus"):
        monkeypatch.delitem(chain_flux_loss.CHOICES, name)
    free, chain = chain_flux_loss.measure(tmp_path, seed, stations=16).values()
    assert free[0] + 0.03 < chain[0] < 1


def test_a_recipe_prints_a_table_that_its_page_has(tmp_path):
    script = Path(rotation_measure.__file__)
    output = subprocess.check_output([sys.executable, script], cwd=tmp_path, encoding="utf-8")
    page = (script.parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
    assert not refresh.is_stale(page, output), f"docs/recipes.md should have:\n{output}"


@pytest.mark.parametrize(
    ("row", "stale"),
    [("x | +1.21 | 71%", False), ("x | +1.22 | 72%", True), ("x | -1.20 | 72%", True)],
)
def test_a_figure_is_stale_beyond_its_last_digit(row, stale):
    table = "| a | b | c |\n|---|---|---|\n| {} |\n"
    page = "In 3 runs:\n\n" + table.format("x | +1.20 | 72%")
    assert refresh.is_stale(page, table.format(row)) == stale
    assert refresh.is_stale(page, table.format("y | +1.20 | 72%"))


def test_refreshing_replaces_only_the_table_with_the_same_header():
    page = "Text\n\n| a |\n|---|\n| 1 |\n\n| b |\n|---|\n| 2 |\n"
    assert refresh.refreshed(page, "Title\n| b |\n|---|\n| 3 |\n") == page.replace("2", "3")
    for output in ("Error", "| c |\n|---|\n"):
        with pytest.raises(ValueError, match="no table"):
            refresh.refreshed(page, output)
