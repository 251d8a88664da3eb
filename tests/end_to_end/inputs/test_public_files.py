"""The commands on sets and models from real telescopes and pipelines."""

import numpy as np
import pytest

from support.inputs import calibrate, command, refusal, stored
from support.ms_builder import look, open_ms
from support.pipeline import column, digest

# The model, where one is public; otherwise a point at the phase centre.
SETS = {
    "alma_mssel_small.ms": None,
    "askap_SB39400.ms": None,
    "lofar_tAWImager2.MS": "lofar_3C295.skymodel",
    "lofar_tDDECal.MS": "dp3_foursources.skymodel",
    "lofar_tDemix.MS": "dp3_tDemix_sky.txt",
    "lofar_tNDPPP-bda.MS": "prefactor_3c48-SH.skymodel",
    "lofar_tNDPPP-generic.MS": "rapthor_integration_apparent_sky.txt",
    "lwa-sv_adp4.ms": None,
    "mwa_1090008640_birli_trunc.ms": None,
    "ovro-lwa_2018.ms": "prefactor_A-Team_lowres.skymodel",
    "paper_xy.ms": None,
    "reference.ms": "field.lsm",
    "sim_tOSKAR.MS": None,
    "vla_TDEM0003_1src_1spw.ms": None,
    "vla_simple_2spw.ms": None,
    "wsrt_tNDPPP.MS": None,
    "wsrt_tNDPPP_bda.MS": None,
}
UNREADABLE = {"paper_xy.ms": "only XY", "wsrt_tNDPPP_bda.MS": "POLARIZATION table, which is empty"}
UNSOLVABLE = {
    "askap_SB39400.ms": "flagged",
    "mwa_1090008640_birli_trunc.ms": "Nothing to solve",
    "vla_simple_2spw.ms": "only 3 baseline(s)",
}


def model_for(ms, public_data):
    field = int(column(ms, "FIELD_ID")[-1])
    if SETS[ms.name]:
        return "--sky", next(public_data.rglob(SETS[ms.name]))
    with look(ms, "FIELD") as table:
        ra, dec = table.getcell("PHASE_DIR", field)[0]
    file = ms.with_name("point.txt")
    file.write_text(f"format = Name, Type, Ra, Dec, I\na, POINT, {ra}rad, {dec}rad, 1\n")
    return "--sky", file, "--field", field


@pytest.mark.parametrize("name", SETS)
def test_every_set(public_ms, public_data, name):
    ms = public_ms(name)
    if name.startswith("alma"):  # casacore mends its stale row count on any open for writing.
        open_ms(ms, writable=True, field="1").close()
    model, before = model_for(ms, public_data), digest(ms)
    assert command("inspect", ms)[0] == 0
    if cause := (UNREADABLE | UNSOLVABLE).get(name):
        for options in ((), ("--dry-run",)):
            assert cause in refusal(ms.parent, "calibrate", ms, *model, *options)
    else:
        status, text = command("calibrate", ms, *model, "--dry-run")
        assert (status, digest(ms)) == (0, before), text
        result = calibrate([ms], *model, "--interval-slots", 100 if name.startswith("sim") else 10)
        for residual, data, flags in zip(
            result.residuals, stored(ms, "DATA"), stored(ms, "FLAG"), strict=True
        ):
            assert np.array_equal(np.isfinite(residual), np.isfinite(data))
            used = np.isfinite(data) & ~flags
            power = [np.linalg.norm(values[used].astype(complex)) for values in (residual, data)]
            assert power[0] <= 1.1 * power[1]
    status, text = command("predict", ms, *model, "--output-column", "PREDICTED")
    assert status == (2 if name in UNREADABLE else 0), text
    if not status:
        values = np.concatenate([values.ravel() for values in stored(ms, "PREDICTED")])
        assert np.isfinite(values).all()
        assert values.any()


@pytest.mark.parametrize(
    ("name", "model", "slots", "channels", "power", "median"),
    [
        ("lofar_tAWImager2.MS", "prefactor_3c295-twocomp.skymodel", 2, 1, 0.030, 0.165),
        ("lofar_tNDPPP-generic.MS", "prefactor_3c48-SH.skymodel", 6, 8, 0.095, 0.54),
    ],
)
def test_real_calibrators(public_ms, public_data, name, model, slots, channels, power, median):
    ms, sizes = public_ms(name), ("--interval-slots", slots, "--band-channels", channels)
    result = calibrate([ms], "--sky", public_data / "sky/bbs" / model, *sizes)
    used = ~column(ms, "FLAG") & (column(ms, "ANTENNA1") != column(ms, "ANTENNA2"))[:, None, None]
    root = np.sqrt(column(ms, "WEIGHT_SPECTRUM")[used].astype(float))
    after, before = (
        root * np.abs(values[used]) for values in (result.residual, column(ms, "DATA"))
    )
    assert (after @ after) / (before @ before) <= power
    assert np.median(after) / np.median(before) <= median


# Files that go with a sky model, and the option that takes each.
COMPANIONS = {
    "3c196.sky.txt.cluster": ("3c196.sky.txt", "--clusters"),
    "ateam_base.cluster": ("ateam_base.sky", "--clusters"),
    "3c196.regularization_factors.txt": ("3c196.sky.txt", "--regularisation"),
    "ateam_base.rho": ("ateam_base.sky", "--regularisation"),
    "dp3_foursources.reg": ("dp3_foursources.skymodel", "--facets"),
}
REFUSED = {
    "caracal_0407-uhf.txt": "line 3, field SpectralIndex",
    "lsmtool_invalid.reg": "line 5, field point",
    **dict.fromkeys(
        ("lsmtool_facet.reg", "wsclean_4facets.reg", "wsclean_ds9_facet.reg"),
        "no source lies in any polygon",
    ),
}


@pytest.mark.qualify
def test_every_model_and_region_file(public_ms, public_data):
    """The data are of another field for most of them, which must do no harm either."""
    ms = public_ms("lofar_tNDPPP-generic.MS")
    files = {f.name: f for f in (*public_data.glob("sky/*/*"), *public_data.glob("regions/*"))}
    assert set(COMPANIONS) | set(REFUSED) < set(files)
    for name, file in files.items():
        model = ("--sky", file)
        if name in COMPANIONS or file.suffix == ".reg":
            sky, option = COMPANIONS.get(name, ("ska_low_grouped.skymodel", "--facets"))
            model = ("--sky", files[sky], option, file)
            if option == "--regularisation":
                model += ("--clusters", next(file.parent.glob(f"{name[:5]}*.cluster")))
        if name in REFUSED:
            assert REFUSED[name] in refusal(ms.parent, "calibrate", ms, *model, "--overwrite")
            continue
        assert command("inspect", file)[0] == 0, name
        if "--regularisation" not in model:
            assert command("predict", ms, *model, "--overwrite")[0] == 0, name
            assert np.isfinite(column(ms, "MODEL_DATA")).all(), name
        few = ("--auto-directions", 8) if name == "lsmtool_apparent.sky" else ()
        result = calibrate([ms], *model, *few, "--overwrite", "--band-channels", 8)
        assert np.linalg.norm(result.residual) < 1.1 * np.linalg.norm(column(ms, "DATA")), name
