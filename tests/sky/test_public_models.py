"""Files that other programs wrote, and what those programs predict from them."""

import numpy as np
import pytest
from casacore.tables import table
from numpy.testing import assert_allclose

from stochcal.config import SkySettings
from stochcal.errors import SkyModelError
from stochcal.sky.load import load_sky
from stochcal.sky.pack import from_bytes, to_bytes
from stochcal.sky.predict.predictor import Predictor
from support.skies import predict_rows, read_sky, stokes_at

# Components, directions and total flux in Jy.
MODELS = {
    "dp3_foursources.skymodel": (4, 4, 60),
    "dp3_tDDECal_sky.txt": (4, 4, 60),
    "dp3_tDemix_sky.txt": (265, 5, 35301.559),
    "dp3_tNDPPP-generic.txt": (13, 13, 110.9568),
    "lofar_3C295.skymodel": (2, 1, 97.763),
    "lofar_bbs.skymodel": (1, 1, 1),
    "lsmtool_apparent.sky": (1520, 186, 4.756887),
    "lsmtool_empty.skymodel": (1, 1, 1e-8),
    "lsmtool_expected.tgss.sky": (2, 1, 1.9117),
    "lsmtool_nans.sky": (52, 7, 0.2116366),
    "lsmtool_no_patches.sky": (1210, 1, 3035.026),
    "prefactor_3C196-SH-offringa.skymodel": (2813, 1, 83.084),
    "prefactor_3C196-pandey.skymodel": (4, 1, 83.1326),
    "prefactor_3c295-twocomp.skymodel": (2, 1, 97.763),
    "prefactor_3c48-SH.skymodel": (1, 1, 64.768),
    "prefactor_A-Team_lowres.skymodel": (64, 4, 39980.503),
    "pybdsf.sky_in": (48, 1, 1.0759076),
    "rapthor_integration_apparent_sky.txt": (22, 19, 220.95),
    "ska_low_grouped.skymodel": (234, 28, 295.7397),
    "lsmtool_sector_1-sources-pb.txt": (7751, 1, 219.0061),
    "ao_cluster_srclist.txt": (5, 3, 9408.4968),
    "3C147-HI6.refmodel.lsm.html": (325, 10, 49.907153),
    "3C147-HI6.refmodel.reference.txt": (325, 1, 49.907153),
    "caracal_pks1934-638.lsm": (196, 1, 15.432476),
}


@pytest.fixture(scope="module")
def find(public_data):
    return {path.name: path for path in public_data.rglob("*")}.__getitem__


@pytest.mark.parametrize("name", MODELS)
def test_models(find, name):
    sky = from_bytes(to_bytes(read_sky(find(name))))
    found = len(sky.membership), len(sky.directions), sky.components.stokes[:, 0].sum()
    assert found == pytest.approx(MODELS[name], rel=1e-6)


@pytest.mark.parametrize(
    "names",
    [
        ("gleam.fits", "gleam.yaml"),
        ("jack.fits", "jack.yaml"),
        ("lobes.fits", "jack.yaml"),
        ("hyperdrive_srclist.json", "hyperdrive_srclist.yaml"),
    ],
)
def test_files_of_the_same_sources_agree(find, names):
    a, b = (load_sky(SkySettings(sky=find(n), skip_unsupported=True)).components for n in names)
    assert a.names == b.names
    for field in ("shape", "radec", "extent", "orientation", "absolute"):
        assert_allclose(getattr(a, field), getattr(b, field), rtol=1e-12)
    assert_allclose(*(stokes_at(c, np.linspace(5e7, 3e8, 11)) for c in (a, b)), rtol=1e-12)


def test_pybdsfs_catalogue_agrees_with_its_makesourcedb_file(find):
    models = (read_sky(find(name)).components for name in ("pybdsf.gaul.fits", "pybdsf.sky_in"))
    a, b = (c.take(np.argsort(c.radec[:, 0])) for c in models)
    assert_allclose(a.radec, b.radec, rtol=0, atol=1e-10)
    for field in ("shape", "stokes", "reference_hz", "extent", "orientation", "flat_polarisation"):
        assert_allclose(getattr(a, field), getattr(b, field), rtol=5e-4)  # The text has 4 digits.
    assert_allclose(a.spectrum[:, 0], b.spectrum[:, 0], rtol=5e-4)


def test_other_files_are_not_models(find, tmp_path):
    for name in ("ateam_base.cluster", "ateam_base.rho", "field.solutions", "dp3_foursources.reg"):
        with pytest.raises(SkyModelError, match="not a sky model"):
            read_sky(find(name))
    for path in (find("prefactor_3C48.h5"), tmp_path, tmp_path / "none"):
        with pytest.raises(SkyModelError):
            read_sky(path)


def test_malformed_files(find):
    with pytest.raises(SkyModelError, match="line 3, field SpectralIndex: 'False'"):
        read_sky(find("caracal_0407-uhf.txt"))
    with pytest.raises(SkyModelError, match="line 5, field point"):
        load_sky(SkySettings(sky=find("pybdsf.sky_in"), facets=find("lsmtool_invalid.reg")))


def test_both_tigger_forms_agree(find):
    html = read_sky(find("3C147-HI6.refmodel.lsm.html")).components
    text = read_sky(find("3C147-HI6.refmodel.reference.txt")).components
    assert html.names == text.names
    for name in ("radec", "stokes", "spectrum", "shape", "extent", "orientation"):
        assert_allclose(getattr(html, name), getattr(text, name), rtol=1e-9)


def test_sagecal_clusters(find):
    settings = SkySettings(sky=find("3c196.sky.txt"), clusters=find("3c196.sky.txt.cluster"))
    sky = load_sky(settings, find("3c196.regularization_factors.txt"))
    found = [(d.name, d.subtract, d.chunks, d.rho) for d in sky.directions]
    assert found == [("-1", False, 2, 4), ("2", True, 1, 2)]
    settings = SkySettings(sky=find("ateam_base.sky"), clusters=find("ateam_base.cluster"))
    sky = load_sky(settings, find("ateam_base.rho"))
    pairs = zip(sky.components.names, sky.membership, strict=True)
    found = {(name[1:5], sky.directions[k].name) for name, k in pairs}
    assert found == {("CasA", "2"), ("CygA", "3"), ("HerA", "4"), ("TauA", "5"), ("VirA", "6")}


def test_facets_hold_the_sources_they_were_drawn_for(find):
    model = find("dp3_foursources.skymodel")
    by_patch = read_sky(model)
    by_facet = load_sky(SkySettings(sky=model, facets=find("dp3_foursources.reg")))
    assert [by_facet.directions[k].name for k in by_facet.membership] == [
        by_patch.directions[k].name for k in by_patch.membership
    ]


def test_each_facet_holds_its_own_point(find, load):
    facets = find("lsmtool_facet.reg").read_text()
    points = [line[6 : line.index(")")] for line in facets.splitlines() if line[:5] == "point"]
    sky = load("#format: ra_d dec_d i\n" + " 1\n".join([*points, ""]), facets=facets)
    assert sky.membership.tolist() == list(range(138))
    assert sky.directions[1].name == "Patch_10"


@pytest.mark.parametrize(
    ("name", "place", "facet"),
    [
        ("wsclean_4facets.reg", "120 -37", "facet_1"),
        ("wsclean_ds9_facet.reg", "130 -47", "facet_3"),
        ("ska_low_facets.reg", "22.8 32.7", "facet_6"),
    ],
)
def test_unlabelled_facets(find, load, name, place, facet):
    sky = load(f"#format: ra_d dec_d i\n{place} 1", facets=find(name).read_bytes())
    assert [d.name for d in sky.directions] == [facet]


def misfit(ms, column, sky):
    """The largest difference from our prediction, over the column's largest value."""
    with table(str(ms), ack=False) as main:
        data, *rows = map(main.getcol, (column, "UVW", "ANTENNA1", "ANTENNA2", "TIME", "EXPOSURE"))
        centre = tuple(main.FIELD.getcell("PHASE_DIR", 0)[0])
        channels = [main.SPECTRAL_WINDOW.getcell(c, 0) for c in ("CHAN_FREQ", "CHAN_WIDTH")]
    ours = (
        predict_rows(Predictor(sky, centre, "linear"), *rows, *channels)
        .sum(axis=0)
        .reshape(data.shape)
    )
    cross = rows[1] != rows[2]
    return np.abs(ours - data)[cross].max() / np.abs(data).max()


@pytest.mark.parametrize("name", ["spectra", "gaussian"])
def test_sagecal_reference_columns(find, public_ms, name):
    sky = load_sky(SkySettings(sky=find(f"{name}.lsm"), clusters=find(f"{name}.cluster")))
    assert misfit(public_ms("reference.ms"), name.upper(), sky) < 1e-4


def test_polarisation_fields_mean_what_they_do_to_dp3(public_ms, dp3, tmp_path):
    path = tmp_path / "rotation.skymodel"
    # DP3 6.6 predicts Stokes I alone unless some source has a V.
    path.write_text(
        "format = Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency='1.2e8', "
        "SpectralIndex='[-0.7, 0.2]', RotationMeasure, PolarizedFraction, PolarizationAngle, "
        "ReferenceWavelength\n"
        ", , P, 08:13:00, 48.00.00\n"
        "a, POINT, P, 08:13:00, 48.00.00, 2, , , 1e-9, , , 1.5, 0.3, 0.4\n"
        "b, POINT, P, 08:14:00, 48.10.00, 2, 0.5, -0.4, 0, , , -2\n"
        "c, POINT, P, 08:12:00, 48.20.00, 2, -0.3, 0.6, 0, , , 3, , , 1.2\n"
        "d, POINT, P, 08:12:30, 48.25.00, -1, 0.2, 0.1, 0, , , 0.5\n"
        "e, POINT, P, 08:13:30, 48.05.00, 1, 0.2, 0.1, 0, , , 0, , , 1.2\n"
    )
    ms = public_ms("reference.ms")
    dp3(
        f"msin={ms}",
        "msout=.",
        "msout.datacolumn=PEER",
        "steps=[predict]",
        f"predict.sourcedb={path}",
    )
    assert misfit(ms, "PEER", read_sky(path)) < 1e-4
