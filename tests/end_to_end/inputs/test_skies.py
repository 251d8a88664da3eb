"""Sky models as people have them, through the command."""

import re

import numpy as np
import pytest

from support.inputs import calibrate, command, error, observe, refusal, stored
from support.pipeline import mismatch
from support.skies import read_sky
from support.twins.predict import ARCSEC, make_sky, twin_predict

HEADER = "format = Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency, SpectralIndex"
LN10 = np.log(10)
# -00:06:03.8, -00.30.00
PLACE = np.radians([-15 * (6 / 60 + 3.8 / 3600), -0.5])
CURVED = {"stokes": [-2, -0.1, 0, 0], "reference_hz": 6e7, "spectrum": [-0.7, -0.2]}
GAUSSIAN = {"shape": 1, "extent": np.array([90, 30]) * ARCSEC, "orientation": np.radians(30)}
BBS = f"{HEADER}, LogarithmicSI, MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute\n"
BBS += "a, {}, , -00:06:03.8, -00.30.00, {}"
MODELS = {
    "makesourcedb": (
        BBS.format("POINT", "-2, -0.1, 0, 0, 6e7, [-0.7, -0.2]"),
        CURVED | {"flat_polarisation": True},
    ),
    "SAGECal": (f"Pa -0 6 3.8 -0 30 0 -2 -0.1 0 0 -0.7 {-0.2 / LN10} 0 0 0 0 0 6e7", CURVED),
    "Tigger": (
        "#format: name ra_d dec_d i q u v spi spi2 freq0\n"
        f"a {np.degrees(PLACE[0])} -0.5 -2 -0.1 0 0 -0.7 {-0.2 / LN10} 6e7",
        CURVED,
    ),
    "ordinary": (
        BBS.format("POINT", "-2, -0.1, 0, 0, 6e7, [-0.7, -0.2], false,,,"),
        CURVED | {"logarithmic": False},
    ),
    "relative": (BBS.format("GAUSSIAN", "1, , , , , [], , 90, 30, 30, false"), GAUSSIAN),
    "absolute": (
        BBS.format("GAUSSIAN", "1, , , , , [], , 90, 30, 30, true"),
        GAUSSIAN | {"absolute": True},
    ),
}
RA, DEC = np.degrees(PLACE)
MODELS |= {
    "AO": (
        "source { component { position -00h06m03.8s -00d30m00s sed { frequency 60 MHz\n"
        "fluxdensity Jy -2 -0.1 0 0 spectral-index { -0.7 -0.2 } } } }",
        CURVED,
    ),
    "hyperdrive's list": (
        f"a: [{{ra: {RA}, dec: {DEC}, comp_type: {{gaussian: {{maj: 90, min: 30, pa: 30}}}}, "
        "flux_type: {list: [{freq: 1e7, i: 9, v: 3}, {freq: 9e7, i: 1, v: 0.3333333333}]}}]",
        GAUSSIAN | {"stokes": [9, 0, 0, 3], "reference_hz": 1e7, "spectrum": [-1]},
    ),
    "OSKAR": (
        f"Format = RaD DecD I Q RefFreq alpha maj min PositionAngle\n"
        f"{RA} {DEC} -2 -0.1 6e7 [-0.7, -0.2] 90 30 30",
        CURVED | GAUSSIAN | {"absolute": True},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_conventions(part, store, tmp_path, name):
    text, fields = MODELS[name]
    (file := tmp_path / "model").write_text(text)
    assert command("predict", ms := store(part), "--sky", file)[0] == 0
    twin = twin_predict(make_sky(PLACE, **fields), (0, 0.5), "linear", part["UVW"], part.freq_hz)
    assert mismatch(stored(ms, "MODEL_DATA")[0], twin.reshape(-1, 8, 4)) < 1e-4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_files_as_people_save_them(part, store, sky, tmp_path, clean, encoding):
    def save(name, text):
        (tmp_path / name).write_bytes(f"# café\n\n{text}".replace("\n", "\r\n").encode(encoding))
        return tmp_path / name

    model = save("sky", sky.read_text().replace(", ", ",\t").replace("POINT", "point"))
    config = save("run.toml", f"sky = '{model}'\ninterval-slots\t= 5\n")
    assert mismatch(calibrate([store(part)], "--config", config).residual, clean.residual) < 1e-3


def test_an_error_gives_file_line_and_field(part, store, tmp_path):
    (file := tmp_path / "model").write_text(BBS.format("SHAPELET", "1"))
    text = refusal(tmp_path, "calibrate", store(part), "--sky", file)
    assert re.search(r"model.*2.*Type.*SHAPELET", text)


@pytest.fixture(scope="module")
def turning(tmp_path_factory):
    """Two subbands over 20 minutes, in which the Earth's turn tells directions apart."""
    return observe(tmp_path_factory.mktemp("turning") / "made", subbands=2, slot_seconds=120)


@pytest.mark.parametrize("centres", [1, 2])
@pytest.mark.parametrize(
    "source",
    ["00:10:00, +29.00.00, 0", "00:10:00, +29.00.00, 1e-20", "12:00:00, -70.00.00, 1e4"],
    ids=["no flux", "hardly any", "set"],
)
def test_a_direction_that_is_not_in_the_data(turning, store, tmp_path, source, centres):
    (sky, parts), file = turning, tmp_path / "model"
    file.write_text(f"{sky.read_text()}{HEADER}\nx, POINT, absent, {source}")
    sets = [store(part) for part in parts]
    result = calibrate(sets, "--sky", file, "--centres", centres, "--keep", "absent")
    assert not result.bad[..., 0].any()
    assert result.bad[..., 1].all() or not source.endswith(", 0")
    assert max(error(*pair) for pair in zip(parts, result.residuals, strict=True)) < 0.005


def test_a_direction_below_the_horizon_is_named(public_ms, public_data):
    """Of the four, Virgo A has set while 3C48 is high over LOFAR."""
    sky = public_data / "sky/bbs/prefactor_A-Team_lowres.skymodel"
    text = command("calibrate", public_ms("lofar_tNDPPP-generic.MS"), "--sky", sky, "--dry-run")[1]
    assert re.search(r"horizon throughout: (.*?)\. ", text)[1] == "VirA"


def test_a_model_without_flux(part, store, tmp_path):
    (file := tmp_path / "model").write_text(BBS.format("POINT", "0"))
    assert "no flux" in refusal(tmp_path, "calibrate", store(part), "--sky", file)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair") / "made"
    sky, (part,) = observe(folder, directions=2, slot_seconds=120, gain_spectrum=0)
    return sky, part


@pytest.mark.parametrize("way", ["patches", "clusters", "facets", "automatic"])
def test_ways_to_form_directions(pair, store, tmp_path, way):
    (sky, part), file = pair, tmp_path / "directions"
    sources = read_sky(sky).components
    square = 0.01 * np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])
    corners = [(square + place).ravel() for place in np.degrees(sources.radec)]
    polygons = "".join(f"polygon({','.join(map(str, corner))})\n" for corner in corners)
    clusters = "1 1 {}\n2 1 {}\n".format(*sources.names)
    file.write_text(clusters if way == "clusters" else f"fk5\n{polygons}")
    options = {"patches": (), "automatic": ("--auto-directions", 2)}.get(way, (f"--{way}", file))
    result = calibrate([store(part)], "--sky", sky, *options)
    assert result.bad.shape[3] == 2
    assert error(part, result.residual) < 0.005


def test_a_kept_direction_stays_in_the_residual(pair, store):
    sky, part = pair
    both, first, second = (
        part["DATA"] - calibrate([store(part)], "--sky", sky, *options).residual
        for options in ((), ("--keep", "D1"), ("--subtract", "D1"))
    )
    assert mismatch(first + second, both) < 1e-4
    assert np.linalg.norm(first) > np.linalg.norm(second) > np.linalg.norm(both) / 4


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ((), [1, 1, 3, 0.1, 0, 1]),
        (("--rho", 2, "--direction-rho", "1=50"), [50, 2, 6, 0.2, 0, 2]),
        (("--scheme", "paper"), [500, 50, 15, 0.001, 0, 7]),
    ],
)
def test_regularisation_files(part, store, tmp_path, options, expected):
    rows = list(enumerate(zip([100, 10, 1, 1, 1, 0], [500, 50, 15, 0.001, 0, 7], strict=True), 1))
    files = {
        "sky": [f"P{k} 0 {k} 0 28 0 0 {flux} 0 0 0 0 0 0 0 0 1e8" for k, (flux, _) in rows],
        "clusters": [f"{k} 1 P{k}" for k, _ in rows],
        "regularisation": [f"{k} 1 {rho}" for k, (_, rho) in rows],
    }
    for name, lines in files.items():
        (tmp_path / name).write_text("\n".join(lines))
        options += (f"--{name}", tmp_path / name)
    text = command("calibrate", store(part), "--dry-run", *options)[1]
    assert [float(rho) for rho in re.findall(r"ρ = (\S+)", text)] == expected
