"""The predictor against its NumPy twin and against brute-force averaging."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from stochcal.arrays import LANES
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.sky.model import Shape
from stochcal.sky.predict import channels as predict_channels
from stochcal.sky.predict.predictor import Baselines, Predictor
from support.skies import predict_rows, stokes_at
from support.twins.predict import ARCSEC, LIGHT, frame, make_sky, random_sky, twin_predict

CENTRE = (1.0, 0.9)
GRIDS = {
    "one": np.array([150e6]),
    "even": 120e6 + 195312.5 * np.arange(301),
    "descending": 1.4e9 - 1e6 / 3 * np.arange(67),
    "uneven": np.random.default_rng(0).uniform(30e6, 240e6, 23),
    "gapped": 130e6 + 1e5 * np.r_[0:9, 15:40, 39, 41],
    "drifting": 130e6 + 1e5 * np.arange(64) + 0.5 * np.arange(64) ** 2,
    "octaves": np.linspace(20e6, 400e6, 40),
}


def predict(sky, uvw, freq, feeds="linear", centre=CENTRE, width=0.0, exposure=1.0, **options):
    stations = np.zeros(len(uvw), int)
    predictor = Predictor(sky, centre, feeds, **options)
    return predict_rows(predictor, uvw, stations, stations, 0.0, exposure, freq, width + 0 * freq)


def baselines(rng, count, longest=1e5):
    return rng.normal(size=(count, 3)) * np.geomspace(1, longest, count)[:, None]


def slot(rng, vectors):
    stations = np.zeros((vectors, LANES), np.int32)
    return Baselines(rng.normal(size=(vectors, 3, LANES)) * 1e3, stations, stations, 0.0, 1.0)


def check_twin(sky, uvw, freq, feeds="linear", centre=CENTRE):
    """Each direction must agree to 1e-5 of the sum of its absolute fluxes."""
    error = np.abs(
        predict(sky, uvw, freq, feeds, centre) - twin_predict(sky, centre, feeds, uvw, freq)
    )
    flux = np.abs(stokes_at(sky.components, freq)).sum(axis=2)
    for index, found in enumerate(error):
        assert (found.max(axis=(0, 2, 3)) <= 1e-5 * flux[sky.membership == index].sum(axis=0)).all()


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("shapes", [(0, 1), (0, 1, 2, 3)])
@pytest.mark.parametrize("feeds", ["linear", "circular", "stokes"])
def test_twin(grid, shapes, feeds):
    rng = np.random.default_rng([list(GRIDS).index(grid), len(shapes), len(feeds)])
    check_twin(random_sky(rng, CENTRE, 12, 8, shapes), baselines(rng, 37), GRIDS[grid], feeds)


@pytest.mark.parametrize("count", [2, 3, 17, 300])
def test_crowded_direction(count):
    rng = np.random.default_rng(count)
    sky = random_sky(rng, CENTRE, count, shapes=(0, 0, 0, 0, 0, 1))
    check_twin(sky, baselines(rng, 11), GRIDS["descending"])


@pytest.mark.parametrize("centre", [(0.3, np.pi / 2), (5.0, -np.pi / 2), (0.0, 0.0)])
def test_whole_sky_on_continental_baselines(centre):
    rng = np.random.default_rng(1)
    sky = random_sky(rng, (0.0, 0.0), 20, 20, spread=np.array([np.pi, np.pi / 2]))
    check_twin(sky, baselines(rng, 64, 3e6), GRIDS["even"], centre=centre)


@pytest.mark.parametrize("shape", list(Shape))
def test_zero_baseline_gives_the_total_flux(shape):
    sky = make_sky([1.1, 0.8], shape=shape, extent=[0.01, 0.002])
    model = predict(sky, np.zeros((1, 3)), GRIDS["even"], width=1e6, smearing="both")
    assert np.array_equal(model, np.broadcast_to(np.eye(2), model.shape))


@pytest.mark.parametrize("shape", [Shape.GAUSSIAN, Shape.DISK, Shape.RING])
def test_shapes_are_the_transforms_of_their_pictures(shape):
    size, angle = 60 * ARCSEC, np.radians(30)
    if shape == Shape.RING:
        around = np.linspace(0, 2 * np.pi, 200, endpoint=False)
        east, north, weight = size * np.sin(around), size * np.cos(around), np.ones(200)
    else:
        east, north = size * np.mgrid[-2:2:301j, -2:2:301j].reshape(2, -1)
        along = east * np.sin(angle) + north * np.cos(angle)
        across = east * np.cos(angle) - north * np.sin(angle)
        weight = 0.5 ** ((2 * along / size) ** 2 + (6 * across / size) ** 2)
        weight = weight if shape == Shape.GAUSSIAN else np.hypot(east, north) <= size
    uvw, freq = baselines(np.random.default_rng(2), 30, 1e4), GRIDS["one"]
    fringes = np.exp(2j * np.pi * freq / LIGHT * (uvw[:, :2] @ [east, north]))
    sky = make_sky(CENTRE, shape=shape, extent=[size, size / 3], orientation=angle)
    ours = predict(sky, uvw, freq)[0, :, 0, 0, 0]
    assert np.abs(ours - fringes @ weight / weight.sum()).max() < 2e-3


@pytest.mark.parametrize("smearing", ["time", "frequency", "both"])
@pytest.mark.parametrize("offset", [10.0, 100.0])
def test_smearing_is_an_average(smearing, offset):
    rng = np.random.default_rng(3)
    where = np.subtract(CENTRE, np.radians([offset / 3, offset]))
    sky = make_sky([where, where], [0, 1], shape=[0, 1], extent=[20 * ARCSEC, 5 * ARCSEC])
    uvw, exposure = baselines(rng, 24, 2e4), 10.0
    freq, width = 150e6 + 1e5 * np.arange(11), np.r_[np.full(6, 1e5), np.full(5, -5e4)]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    points = list(zip(nodes / 2, weights / 2, strict=True))
    mean = 0
    for when, share in points if smearing != "frequency" else [(0, 1)]:
        turned = frame(CENTRE[0] - 7.2921151e-5 * exposure * when, CENTRE[1])
        moved = uvw @ frame(*CENTRE) @ turned.T
        shifts, parts = (nodes / 2, weights / 2) if smearing != "time" else ([0], [1])
        fine = twin_predict(sky, CENTRE, "linear", moved, (freq + np.outer(shifts, width)).ravel())
        fine = fine[..., 0, 0].reshape(2, len(uvw), len(parts), len(freq))
        mean += share * np.einsum("drsc,s->drc", fine, parts)
    ours = predict(sky, uvw, freq, width=width, exposure=exposure, smearing=smearing)[..., 0, 0]
    assert np.abs(predict(sky, uvw, freq)[..., 0, 0] - mean).max() > 0.2
    assert np.abs(ours - mean).max() < 5e-4


@pytest.mark.parametrize(
    ("feeds", "products"),
    [
        ("linear", [[-1], [0, 3], [0, 1, 2, 3], [0, 1, 2, 3], [-1]]),
        ("circular", [[-1], [0, 1, 2, 3], [0, 1, 2, 3], [0, 3], [-1]]),
        ("stokes", [[-1]] * 5),
    ],
)
def test_directions_take_the_fewest_terms(feeds, products):
    stokes = np.diag([1.0, -0.1, -0.1, -0.1, 0.0])[:, :4]
    sky = make_sky([[1.01, 0.9]] * 5, np.arange(5), stokes=stokes)
    predictor = Predictor(sky, CENTRE, feeds)
    assert [
        predictor.summand_product[predictor.summand_direction == k].tolist() for k in range(5)
    ] == products
    check_twin(sky, baselines(np.random.default_rng(4), 9), GRIDS["gapped"], feeds)


def test_only_its_own_terms_are_overwritten():
    rng = np.random.default_rng(5)
    sky = make_sky([CENTRE] * 2, [0, 1], stokes=[[0, 0, 0, 0], [1, 0.2, 0.3, 0]])
    freq = GRIDS["gapped"]
    out = np.full((3, len(freq), 8, 2, LANES), np.nan, np.float32)
    Predictor(sky, CENTRE, "linear").predict(slot(rng, 3), freq, freq * 0, out, 2)
    assert np.isnan(out[:, :, [0, 1, 7]]).all()
    assert np.allclose(out[:, :, 2:7, 0], np.array([0, 1.2, 0.3, 0.3, 0.8])[:, None], atol=1e-6)


def test_many_equal_components_lose_no_flux():
    sky = make_sky([CENTRE] * 50_000, stokes=[0.1, 0, 0, 0])
    assert predict(sky, np.zeros((1, 3)), GRIDS["one"])[0, 0, 0, 0, 0] == pytest.approx(5000, 1e-5)


def test_tiles_bound_memory_and_change_nothing(monkeypatch):
    rng = np.random.default_rng(6)
    sky, uvw = random_sky(rng, CENTRE, 3000, 3), baselines(rng, 8)
    freq = 120e6 + 1e4 * np.arange(512)
    whole = predict(sky, uvw, freq)  # Its flux table takes 17 MB.
    monkeypatch.setattr(predict_channels, "CACHE_BYTES", 1 << 20)
    monkeypatch.setattr(predict_channels, "TILE_BYTES", 1 << 20)
    tracemalloc.start()
    tiled = predict(sky, uvw, freq)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(tiled, whole)
    assert peak < 8 << 20


def test_threads_share_a_predictor_while_its_cache_turns_over(monkeypatch):
    monkeypatch.setattr(predict_channels, "CACHE_BYTES", 100_000)
    rng = np.random.default_rng(7)
    predictor = Predictor(random_sky(rng, CENTRE, 60, 3), CENTRE, "linear")
    jobs = [(slot(rng, 20), 120e6 + k % 7 * 1e6 + 1e5 * np.arange(32)) for k in range(40)]

    def run(job):
        out = np.empty((20, 32, len(predictor.summand_product), 2, LANES), np.float32)
        predictor.predict(job[0], job[1], job[1] * 0, out)
        return out

    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(run, jobs)), list(map(run, jobs)))
    assert len(predictor._plans._plans) < 7


def test_rows_without_uvw_are_nan_and_spoil_no_others():
    sky, uvw = make_sky([1.01, 0.9]), baselines(np.random.default_rng(8), 5)
    good = predict(sky, uvw, GRIDS["one"])
    uvw[2, 1] = np.inf
    model = predict(sky, uvw, GRIDS["one"])
    assert np.isnan(model[:, 2]).all()
    assert np.array_equal(np.delete(model, 2, 1), np.delete(good, 2, 1))
    assert predict(sky, uvw[:0], GRIDS["one"]).shape == (1, 0, 1, 2, 2)


def test_refusals():
    sky, uvw, freq = make_sky(CENTRE), np.zeros((1, 3)), GRIDS["one"]
    with pytest.raises(SettingsError, match="Feeds"):
        predict(sky, uvw, freq, "elliptical")
    with pytest.raises(SettingsError, match="Smearing"):
        predict(sky, uvw, freq, smearing="all")
    with pytest.raises(MeasurementSetError, match="PHASE_DIR"):
        predict(sky, uvw, freq, centre=(np.nan, 0.0))
    with pytest.raises(MeasurementSetError, match="frequency 0 Hz"):
        predict(sky, uvw, np.array([1e8, 0.0]))
    with pytest.raises(MeasurementSetError, match="exposure"):
        predict(sky, uvw, freq, exposure=np.inf, smearing="time")
    fitting = np.zeros((2, 1, 1, 2, LANES), np.float32)
    strided = np.zeros((2, 1, 2, 2, LANES), np.float32)[:, :, :1]
    for out, first in (fitting, 1), (fitting, -1), (fitting[:1], 0), (strided, 0):
        with pytest.raises(ValueError, match="C-contiguous"):
            Predictor(sky, CENTRE, "linear").predict(
                slot(np.random.default_rng(9), 2), freq, freq, out, first
            )
