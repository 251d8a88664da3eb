"""--beam on data from which DP3 has divided a beam."""

import numpy as np
import pytest

from stochcal.config import Settings
from stochcal.visibilities.checks import check_metadata
from support import ms_builder as builder
from support.inputs import refusal
from support.pipeline import column, mismatch, run
from support.twins.predict import make_sky

pytest.importorskip("everybeam")

MODEL = """FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, V
, , one, 01:30:00.0, +31.30.00
a, POINT, one, 01:30:00.0, +31.30.00, 2, 0.5, -0.4, 0.3
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beam", "applied"),
    [("full", "full"), ("full", "element"), ("full", "array_factor"), ("element", "element")],
)
def test_against_dp3(public_ms, dp3, tmp_path, beam, applied):
    sky, ms = tmp_path / "one.skymodel", tmp_path / "corrected.ms"
    sky.write_text(MODEL)
    dp3(
        *(f"msin={public_ms('lofar_tNDPPP-generic.MS')}", f"msout={ms}", "numthreads=1"),
        *("steps=[predict,applybeam]", f"predict.sourcedb={sky}", "predict.usebeammodel=true"),
        *(f"predict.beammode={beam}", f"applybeam.beammode={applied}"),
        "applybeam.direction=[01h40m00,34d00m00]",
    )
    run("predict", ms, "--sky", sky, "--beam", beam)
    cross = column(ms, "ANTENNA1") != column(ms, "ANTENNA2")
    assert mismatch(column(ms, "MODEL_DATA")[cross], column(ms, "DATA")[cross]) < 2e-3


@pytest.mark.parametrize(("degrees", "warned"), [(0.5, False), (5, True)])
def test_a_direction_that_is_wide_beside_the_beam_is_warned_of(tmp_path, degrees, warned):
    sky = make_sky([[0, 0.5], [0, 0.5 + np.radians(degrees)]])
    with builder.open_ms(builder.build(tmp_path / "a.ms")) as ms:
        found = check_metadata(ms, Settings(beam="full"), sky)
        assert ["smaller directions" in text for text in found] == [True] * warned
        assert not check_metadata(ms, Settings(), sky)


def test_a_mark_without_a_direction_stops_only_a_beam(tmp_path):
    sky, ms = tmp_path / "one.skymodel", builder.build(tmp_path / "a.ms")
    sky.write_text(MODEL)
    with builder.edit(ms) as table:
        table.putcolkeyword("DATA", "LOFAR_APPLIED_BEAM_MODE", "Full")
    words = ("predict", ms, "--sky", sky)
    assert "LOFAR_APPLIED_BEAM_DIR" in refusal(tmp_path, *words, "--beam", "full")
    run(*words)
