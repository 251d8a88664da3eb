"""Two scans of a calibrator with cable delays, and a target between them."""

import h5py
import numpy as np
import pytest

import stochcal
from support import ms_builder as builder
from support.pipeline import column

STATIONS, NOISE = 12, 0.1
FREQ_HZ = 1.4e9 + 1e6 * np.arange(32)
CHAIN = ["diagonal:freq=all:time=scan", "delay:time=scan"]
SKY = "format = Name, Type, Ra, Dec, I\nS, POINT, {0}rad, 0.8rad, 1\n"


def observed(folder, seed, drift_rad=0.0, delays=1):
    """The set, whose fields each have 1 Jy at their centre, and the two sky models.

    A station has one or two `delays`, and its phase drifts by up to `drift_rad` over the scans.
    """
    rng, rows = np.random.default_rng(seed), builder.grid(12, STATIONS)
    scan = np.digitize(rows["TIME"], np.unique(rows["TIME"])[[4, 8]])
    rows |= {"SCAN_NUMBER": scan, "FIELD_ID": scan % 2}
    band = builder.Band(FREQ_HZ, width_hz=1e6)
    ms = builder.build(folder / "a.ms", rows, [band], fields=("cal", "target"))
    builder.put(ms, "FIELD", PHASE_DIR=np.array([[[1.0, 0.8]], [[1.3, 0.8]]]))
    delay = rng.uniform(-5e-9, 5e-9, (STATIONS, 1, delays))
    phase = rng.uniform(-3, 3, (STATIONS, 1, 2))
    gain = np.exp(1j * (2 * np.pi * delay * FREQ_HZ[:, None] + phase))
    data = NOISE * rng.normal(size=(len(scan), len(FREQ_HZ), 4, 2)) @ [1, 1j]
    first, second = rows["ANTENNA1"], rows["ANTENNA2"]
    drift = np.random.default_rng([seed, 1]).uniform(-drift_rad, drift_rad, STATIONS)
    turn = np.exp(0.5j * scan * (drift[first] - drift[second]))[:, None, None]
    data[..., ::3] += turn * gain[first] * gain[second].conj()
    clear = {"FLAG": np.zeros(data.shape, bool), "FLAG_ROW": np.zeros(len(scan), bool)}
    builder.put(ms, DATA=data, WEIGHT_SPECTRUM=np.ones(data.shape), **clear)
    for name, ra in (("cal", 1.0), ("target", 1.3)):
        (folder / f"{name}.txt").write_text(SKY.format(ra))
    return ms, folder / "cal.txt", folder / "target.txt"


def solved(ms, sky, chain):
    return stochcal.calibrate(ms, sky=sky, field="cal", term=chain, solutions_only=True, threads=1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("chain", "drift_rad", "delays"),
    [
        (CHAIN, 0, 1),
        (["diagonal:freq=1channel:time=all", "tec:time=scan"], 1.2, 1),  # It ends in any turn.
        (["diagonal:freq=all:time=scan", "diagonal-delay:time=scan"], 0, 2),  # And in any alias.
    ],
)
def test_the_target_keeps_its_flux(tmp_path, seed, chain, drift_rad, delays):
    ms, sky, _ = observed(tmp_path, seed, drift_rad, delays)
    file = solved(ms, sky, chain).solutions
    stochcal.apply(
        ms, solutions=file, field="target", output="corrected-data", interpolation="linear"
    )
    values = column(ms, "CORRECTED_DATA")[column(ms, "FIELD_ID") == 1][..., ::3]
    # The calibrator's noise adds half as much variance again. The drift is a step in each scan,
    # so the target's slots lie up to 3/16 of it from a straight line.
    steps = (3 / 16 * drift_rad) ** 2 / 3
    assert abs(values.real.mean() - 1) < 5 * NOISE * np.sqrt(1.5 / values.size) + steps


@pytest.mark.parametrize("common", ["", ":common"])
def test_a_fixed_bandpass_from_another_field_raises_no_doubt(tmp_path, common):
    ms, sky, target = observed(tmp_path, 0)
    file = solved(ms, sky, ["diagonal:freq=1channel:time=all"]).solutions
    chain = [f"diagonal{common}:fixed=amplitude000+phase000", "scalar-phase:freq=all"]
    options = {"initial_solutions": file, "solutions": tmp_path / "target.h5", "threads": 1}
    summary = stochcal.calibrate(ms, sky=target, field="target", term=chain, **options)
    assert "sky model" not in " ".join(summary.warnings)
    residual = column(ms, "RESIDUAL_DATA")[column(ms, "FIELD_ID") == 1]
    assert residual.std() < 1.05 * NOISE * np.sqrt(2)


@pytest.mark.parametrize(
    ("time", "warned"), [("scan", False), ("2slots", False), ("12slots", True)]
)
def test_only_cells_that_span_two_scans_are_warned_of(tmp_path, time, warned):
    ms, sky, _ = observed(tmp_path, 0)
    summary = solved(ms, sky, ["diagonal:freq=1channel:time=all", f"diagonal:freq=all:time={time}"])
    assert ("more than one scan" in " ".join(summary.warnings)) == warned


def test_fixed_terms_are_replaced_together(tmp_path):
    ms, sky, target = observed(tmp_path, 0)
    file = solved(ms, sky, CHAIN).solutions
    with h5py.File(file, "a") as opened:
        opened["sol000/clock000/weight"][0, :, 3] = 0
    chain = ["diagonal:fixed=amplitude000+phase000", "delay:fixed=clock000", "amplitude:freq=all"]
    options = {"initial_solutions": file, "solutions": tmp_path / "target.h5", "threads": 1}
    stochcal.calibrate(ms, sky=target, field="target", term=chain, **options)
    residual = column(ms, "RESIDUAL_DATA")[column(ms, "FIELD_ID") == 1]
    assert residual.std() < 1.05 * NOISE * np.sqrt(2)
