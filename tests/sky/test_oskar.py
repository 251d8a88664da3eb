"""OSKAR's named and fixed columns."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stochcal.arrays import LIGHT_SPEED
from stochcal.errors import SkyModelError
from support.skies import stokes_at

ROW = "15, -30, 2, 0.2, 0, 0.1, 1e8, -1, 0, 3600, 1800, 45"
NAMES = "Ra, Dec, I, Q, U, V, ReferenceFrequency, SpectralIndex, RotationMeasure, Major, Minor, Phi"
HEAD = "Format = RaD, DecD, I, RefFreq"


@pytest.mark.parametrize(
    "text",
    [
        ROW,
        "# RA Dec I\n15 -30 2 0.2 0 0.1 1e8 -1 3600 1800 45  # without a rotation measure",
        f"Format = {NAMES.replace('Ra, Dec', 'RaD, DecD')}\n{ROW.replace(',', ' ', 3)}",
        "# (ra_deg dec_deg i_pol_jy StokesQ u_jy stokes_v ref_freq_hz alpha rm major_ax_arcsec "
        f"minor_axis PositionAngle) = format\n{ROW}",
        "Format = RaD, DecD, StokesI, Q, U, V, RefFreq, spec_idx, rot_meas, SemiMajorAxis, b, pa\n"
        + ROW.replace("3600, 1800", "1800, 900").replace("15, -30", "01:00:00, -30deg"),
        f"# Number of sources: 1\n# ({NAMES}) = format\n"
        + ROW.replace("15, -30", f"{math.pi / 12}, {-math.pi / 6}"),
        f"Format = {NAMES}\n" + ROW.replace("15, -30,", "15deg  -30deg "),
    ],
)
def test_spellings_of_one_gaussian(load, text):
    c = load(text).components
    assert_allclose(np.degrees([*c.radec[0], *c.extent[0], *c.orientation]), [15, -30, 1, 0.5, 45])
    assert c.shape.tolist() == [1] and c.absolute.all()
    assert_allclose(stokes_at(c, [2e8]).ravel(), [1, 0.1, 0, 0.05], atol=1e-15)


TURN = 2 * 3 * ((LIGHT_SPEED / 2e8) ** 2 - (LIGHT_SPEED / 1e8) ** 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            f"{HEAD}, alpha, SpectralCurvature\n1, 2, 2, 1e8, -1, 0.5",
            [math.exp(math.log(2) ** 2 / 2)],
        ),
        (f"{HEAD}, alpha, log_spec_idx, Q\n1, 2, 2, 1e8, [-1], false, 0.4", [1, 0.2]),
        (f"{HEAD}, Q\n1, 2, [1, 2, 3], [1e8, 2.1e8, 4e8], [4, 5, 6]", [2, 5]),
        ("Format = RaD, DecD, Fint084, Fint189, Fint227\n1, 2, 7, 8, nan", [8]),
        (f"{HEAD}, PolarizedFraction, PolarizationAngle\n1, 2, 2, 1e8, 0.1, 45", [2, 0, 0.2]),
        (f"{HEAD}, Q, U, pol_frac, pol_ang\n1, 2, 2, 1e8, 0.3, 0, 0.1, 45", [2, 0.3]),
        ("1.0 2.0 2 1 0 0 1e8 0 3", [2, math.cos(TURN), math.sin(TURN)]),
    ],
)
def test_spectra_and_polarisation(load, text, expected):
    found = stokes_at(load(text).components, [2e8]).ravel()
    assert_allclose(found, expected + [0] * (4 - len(expected)), atol=1e-12)


def test_an_extra_column_does_not_make_a_file_oskars(load, caplog):
    text = "format = Name, Type, Ra, Dec, I, Q, ReferenceFrequency, SpectralIndex, alpha, I_150\n"
    c = load(text + "s, POINT, 1:0:0, 1.0.0, 2, 0.2, 1e8, [-1], 5, 6").components
    assert_allclose(stokes_at(c, [2e8]).ravel(), [1, 0.2, 0, 0])
    assert "ignored: alpha, I_150" in caplog.text and "does not scale Q" in caplog.text


@pytest.mark.parametrize(
    "name",
    [
        "MajorAxisDeg",
        "maj_deg",
        "ReferenceFrequencyMHz",
        "SpectralIndexErr",
        "PolarizationAngleDeg",
    ],
)
def test_a_field_of_another_meaning_is_neither_used_nor_suggested(load, name):
    with pytest.raises(SkyModelError, match=f"field {name}: no such field") as caught:
        load(f"Format = RaD, DecD, I, {name}\n1, 2, 3, 4")
    assert "Write" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 5.0\n-2 1 3.0", "not a sky model"),  # a regularisation file
        ("1.5 2 5 #VALUE! 0 0 1e8 -0.7", "line 1, .*#VALUE!"),
        (f"{HEAD}\n#REF!, 2, 1", "line 2, field Ra: '#REF!'"),
        ("1.5 100 5", "not a sky model"),
        ("1.5 2 5\n1 2 3 4 5 6 7e8 8 9 10", "line 2, .* this has 10"),
        ("1.5 2 5 0 0 0 150 -0.7", "150 in column 7"),
        (f"{HEAD}\n1, 2, [1, 2], 1e8", "differ in size"),
    ],
)
def test_errors(load, text, message):
    with pytest.raises(SkyModelError, match=message):
        load(text)


@pytest.mark.parametrize("name", ["FreqInc", "FrequencyIncrement", "freq_inc_hz"])
@pytest.mark.parametrize(("first", "step"), [(1e8, 2e7), (1.4e8, -2e7)])
def test_a_flux_list_with_a_frequency_step(load, name, first, step):
    c = load(f"{HEAD}, {name}, POLF, POLA\n15, -30, [1, 2, 4], {first}, {step}, 0.5, 45").components
    found = stokes_at(c, first + step * np.array([0.1, 0.9, 5])).reshape(3, 4).T
    assert_allclose(found, np.outer([1, 0, 0.5, 0], [1, 2, 4]), atol=1e-12)


@pytest.mark.parametrize(
    "names", ["POLF, POLA", "polf, pola", "PolarisedFrac, polarization_ang", "pol_frac, POLA_deg"]
)
def test_spellings_of_a_polarised_fraction_and_angle(load, names):
    c = load(f"{HEAD}, SpInx, {names}\n15, -30, 2, 1e8, -1, 0.1, 30").components
    assert_allclose(stokes_at(c, [2e8]).ravel(), [1, 0.05, 0.05 * 3**0.5, 0], atol=1e-12)
