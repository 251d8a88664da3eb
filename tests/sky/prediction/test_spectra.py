"""Spectra against values worked out by hand, and against the twin."""

import numpy as np
import pytest

from stochcal.errors import SkyModelError
from stochcal.sky.spectra import direction_flux, polarised
from support.skies import stokes_at
from support.twins.predict import LIGHT, make_sky, random_sky, twin_stokes

WHERE = [0.0, 0.5]


def test_logarithmic_terms_are_in_log10_and_keep_the_sign():
    sky = make_sky(WHERE, stokes=[-2, 1, 0, 0], reference_hz=1e7, spectrum=[-1, 0.5])
    assert np.allclose(stokes_at(sky.components, [1e7, 1e9]), [[[-2, 1, 0, 0], [-2, 1, 0, 0]]])
    assert stokes_at(sky.components, [1e8])[0, 0, 0] == pytest.approx(-2 / np.sqrt(10))


def test_ordinary_terms_add_to_stokes_i():
    sky = make_sky(WHERE, stokes=[0, 1, 0, 0], reference_hz=1e8, spectrum=[3, 5], logarithmic=False)
    assert np.allclose(stokes_at(sky.components, [3e8]), [26, 1, 0, 0])


def test_rotation_measure_replaces_q_and_u():
    fields = {"rotation_measure": np.pi / 16, "polarised_fraction": 0.25, "rotated": True}
    sky = make_sky(WHERE, stokes=[2, 9, 9, 0.1], **fields)
    assert np.allclose(stokes_at(sky.components, [LIGHT / 2]), [2, 0, 0.5, 0.1])


@pytest.mark.parametrize("seed", range(3))
def test_twin(seed):
    rng = np.random.default_rng(seed)
    sky, freq = random_sky(rng, WHERE, 40, 30), rng.uniform(3e7, 3e8, 7)
    expected = np.array([twin_stokes(sky.components, k, freq) for k in range(40)]).swapaxes(1, 2)
    assert np.allclose(stokes_at(sky.components, freq), expected, rtol=1e-12, atol=1e-12)
    members = [expected[sky.membership == k] for k in range(30)]
    assert np.allclose(direction_flux(sky, freq), [m[..., 0].sum(axis=0).mean() for m in members])
    assert np.allclose(direction_flux(sky, freq[0]), [m[:, 0, 0].sum() for m in members])
    assert polarised(sky).tolist() == [m[..., 1:].any() for m in members]


def test_runaway_spectrum_names_its_component():
    sky = make_sky([WHERE, WHERE], reference_hz=[1e8, 23.5], spectrum=[0, 0, 1])
    with pytest.raises(SkyModelError, match=r"'s1'.*23\.5 Hz"):
        stokes_at(sky.components, [1e8])
