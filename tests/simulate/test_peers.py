"""Other tools read the simulator's files, and agree with what is in them."""

import os
import subprocess

import numpy as np
import pytest
from casacore import measures, quanta, tables

from stochcal.simulate import Scenario, Truth, score, simulate

PERFECT = {"gain_mean": 1, "gain_scatter": 0, "gain_spectrum": 0, "noise": 0}


@pytest.mark.parametrize("centre", [{}, {"ra_deg": 0.1, "dec_deg": -0.3, "autocorrelations": True}])
def test_dp3_predicts_the_same_visibilities(tmp_path, dp3, centre):
    scenario = Scenario(preset="micro", directions=3, sources=2, **PERFECT, **centre)
    made = simulate(scenario, tmp_path / "obs")
    dp3(
        f"msin={made.ms[0]}",
        "msout=.",
        "msout.datacolumn=PEER",
        "steps=[predict]",
        f"predict.sourcedb={made.sky}",
    )
    with tables.table(str(made.ms[0]), ack=False) as table:
        cross = table.getcol("ANTENNA1") != table.getcol("ANTENNA2")  # DP3 predicts no others.
        ours, theirs = table.getcol("DATA"), table.getcol("PEER")
    np.testing.assert_allclose(ours[cross], theirs[cross], atol=1e-4)


def test_wsclean_sees_the_source_where_it_was_put(tmp_path, peer):
    shape = {"stations": 16, "slots": 2, "array_radius_km": 1, "field_deg": 4}
    made = simulate(Scenario(preset="micro", **shape, **PERFECT), tmp_path / "obs")
    size, pixel_deg = 256, 0.01
    options = f"-j 1 -size {size} {size} -scale {pixel_deg}deg -weight natural -name map"
    subprocess.run(
        [peer("wsclean"), *options.split(), made.ms[0]],
        cwd=tmp_path,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        check=True,
        capture_output=True,
    )
    fits = (tmp_path / "map-dirty.fits").read_bytes()
    header_bytes = 2880 * (fits.index(b"END".ljust(80)) // 2880 + 1)
    image = np.frombuffer(fits, ">f4", size * size, header_bytes).reshape(size, size)
    row, column = np.unravel_index(image.argmax(), image.shape)
    found_deg = pixel_deg * np.array([size / 2 - column, row - size / 2])
    np.testing.assert_allclose(found_deg, np.degrees(made.truth.sources.lmn[0, :2]), atol=pixel_deg)
    assert image.max() == pytest.approx(3, rel=0.05)


def test_uvw_agree_with_casacore():
    truth = Truth(Scenario(preset="micro"))
    slot = next(truth.slots())
    frame = measures.measures()

    def metres(vector):
        return [quanta.quantity(value, "m") for value in vector]

    frame.do_frame(frame.position("ITRF", *metres(truth.positions_m[0])))
    frame.do_frame(frame.epoch("UTC", quanta.quantity(slot.time_s, "s")))
    frame.do_frame(frame.direction("J2000", *(quanta.quantity(a, "rad") for a in truth.centre_rad)))
    baseline = truth.positions_m[-1] - truth.positions_m[0]
    expected = frame.to_uvw(frame.baseline("ITRF", *metres(baseline)))["xyz"].get_value()
    (row,) = np.flatnonzero((truth.antenna1 == 0) & (truth.antenna2 == 6))
    # Nutation and aberration, which the simulator leaves out, each reach about 1e-4 rad.
    assert np.linalg.norm(slot.uvw_m[row] - expected) < 2.5e-4 * np.linalg.norm(baseline)


def test_dp3_calibrates_the_gains_away(tmp_path, dp3):
    made = simulate(Scenario(preset="micro", gain_slots=5, noise=0), tmp_path / "obs")
    solve = {"sourcedb": made.sky, "mode": "fulljones", "solint": 5, "nchan": 1, "subtract": True}
    solve |= {"h5parm": "dp3.h5", "maxiter": 200, "tolerance": 1e-7}
    dp3(
        f"msin={made.ms[0]}",
        "msout=.",
        "msout.datacolumn=RESIDUAL_DATA",
        "steps=[ddecal]",
        *(f"ddecal.{key}={value}" for key, value in solve.items()),
    )
    assert score(made) < -60
