"""However an observation is arranged in files, it calibrates as the plain file does."""

from dataclasses import replace

import numpy as np
import pytest
from casacore import tables

from support import ms_builder as builder
from support.inputs import calibrate, error, observe, stored
from support.pipeline import mismatch
from support.twins.predict import LIGHT, frame

NOISE = 0.01  # of the signal; a fit takes up only a part of it
NAMES = [f"S{number}" for number in range(10)]


def assert_same(result, clean, residual=None):
    assert mismatch(result.solutions.jones, clean.solutions.jones) < 1e-3
    assert mismatch(result.residual if residual is None else residual, clean.residual) < 0.02


def test_the_plain_file(part, clean):
    assert error(part, clean.residual) < NOISE / 2
    assert not clean.bad.any()
    assert "Warning" not in clean.text


@pytest.mark.parametrize("options", [(), ("--batch-slots", 2)])
@pytest.mark.parametrize("kind", ["by baseline", "shuffled"])
def test_row_order(part, solve, kind, options):
    order = {
        "by baseline": np.lexsort((part["ANTENNA2"], part["ANTENNA1"])),
        "shuffled": np.random.default_rng(0).permutation(450),
    }[kind]
    result = solve(part.take(order), *options)
    assert_same(result, solve(part, *options), result.residual[np.argsort(order)])


def test_swapped_antennas(part, solve, clean):
    def adjoint(cube):
        return np.where(half[:, None, None], cube[..., [0, 2, 1, 3]].conj(), cube)

    half = np.random.default_rng(0).random(450) < 0.5
    swapped = part.cubes(lambda cube: adjoint(cube) if cube.dtype.kind == "c" else cube).put(
        ANTENNA1=np.where(half, part["ANTENNA2"], part["ANTENNA1"]),
        ANTENNA2=np.where(half, part["ANTENNA1"], part["ANTENNA2"]),
        UVW=np.where(half[:, None], -part["UVW"], part["UVW"]),
    )
    result = solve(swapped)
    assert_same(result, clean, adjoint(result.residual))


@pytest.mark.parametrize("stations", [3, 9])
def test_autocorrelations_stay_out_of_the_solve(part, solve, clean, stations):
    autos = part.take((part["ANTENNA1"] == 0) & (part["ANTENNA2"] <= stations))
    autos = autos.put(ANTENNA1=autos["ANTENNA2"], UVW=0 * autos["UVW"], DATA=1e4 + autos["DATA"])
    result = solve(replace(part, rows=builder.join(part.rows, autos.rows)))
    assert_same(result, clean, result.residual[:450])
    assert np.abs(result.residual[450:] - 1e4).max() < 30


def test_unused_antennas(part, store, solve, clean):
    spread = part.put(ANTENNA1=2 * part["ANTENNA1"] + 1, ANTENNA2=2 * part["ANTENNA2"] + 1)
    names = [name for used in NAMES for name in (f"idle{used}", used)]
    assert_same(solve([store(spread, names=[*names, "last"])]), clean)


def test_missing_rows_are_like_flagged_ones(part, solve):
    gone = np.random.default_rng(0).random(450) < 0.1
    flagged = solve(part.put(FLAG_ROW=gone))
    assert error(part, flagged.residual) < NOISE / 2
    assert_same(solve(part.take(~gone)), replace(flagged, residuals=[flagged.residual[~gone]]))


def test_unsteady_stamps_and_a_wrong_interval(part, solve, clean):
    jitter = np.random.default_rng(0).uniform(-0.05, 0.05, 450)
    assert_same(solve(part.put(TIME=part["TIME"] + jitter, INTERVAL=np.full(450, 0.004))), clean)


@pytest.mark.parametrize(
    ("slots", "interval", "count"),
    [
        (range(10), 3, 4),
        (range(10), 9, 2),
        (range(10), 11, 1),
        (range(10), 1, 10),
        ([4], 10, 1),
        ([0, 1, 2, 8, 9], 3, 2),
    ],
)
def test_every_slot_has_one_interval(part, solve, slots, interval, count):
    part = part.take(np.isin(part.slot, slots))
    result = solve(part, "--interval-slots", interval, "--batch-slots", 4)
    assert result.bad.shape[0] == count
    assert f"{part['DATA'].size:,} values used" in result.text
    assert f"{part['DATA'].size:,} values in RESIDUAL_DATA; 0 had" in result.text
    assert max(error(part, result.residual, part.slot == k) for k in range(len(slots))) < NOISE


def test_descending_channels(part, solve, clean):
    result = solve(replace(part.channels(slice(None, None, -1)), width_hz=-3e3))
    assert_same(result, clean, result.residual[:, ::-1])


def test_order_of_correlations(part, solve, clean):
    result = solve(part.correlations(0, 3, 1, 2))
    assert_same(result, clean, result.residual[..., [0, 2, 3, 1]])


@pytest.mark.parametrize(
    "channels",
    [
        (slice(0, 8), slice(0, 5)),
        (slice(0, 6), slice(7, 1, -1)),
        (slice(0, 8), slice(0, 8)),
        (slice(0, 7), slice(7, 8)),
    ],
    ids=["unequal", "overlapping and descending", "identical", "one channel"],
)
@pytest.mark.parametrize("files", [1, 2])
def test_several_windows(part, store, solve, channels, files):
    parts = [part.channels(chosen) for chosen in channels]
    result = solve([store(*parts)] if files == 1 else [store(part) for part in parts])
    assert max(error(*pair) for pair in zip(parts, result.residuals, strict=True)) < NOISE
    assert not result.bad.any()


def test_baseline_dependent_averaging(part, store, solve):
    short = part["ANTENNA2"] <= 3
    coarse = part.take(short).cubes(
        lambda cube: cube.reshape(-1, 4, 2, 4).mean(2).astype(cube.dtype),
        freq_hz=part.freq_hz.reshape(4, 2).mean(1),
        width_hz=6e3,
    )
    early, late = (coarse.take(coarse.slot % 2 == k) for k in (0, 1))
    means = {name: (early[name] + late[name]) / 2 for name in ("TIME", "UVW", "DATA", "SIGNAL")}
    parts = part.take(~short), early.put(**means, INTERVAL=2 * early["INTERVAL"])
    for options in ((), ("--memory", "160kB", "--threads", 1)):
        result = solve([store(*parts)], *options)
        assert result.bad.shape == (2, 2, 10, 1)
        assert max(error(*pair) for pair in zip(parts, result.residuals, strict=True)) < NOISE


@pytest.mark.parametrize("feeds", ["linear", "circular"])
@pytest.mark.parametrize(
    ("places", "gains"),
    [((0, 1, 2, 3), "full"), ((3, 0), "diagonal"), ((0,), "scalar"), ((3,), "scalar")],
)
def test_gains_follow_the_correlations(tmp_path, store, refused, feeds, places, gains):
    sky, (part,) = observe(tmp_path / "made", feeds=feeds, gains=gains)
    part = part.correlations(*places)
    ms = store(part)
    if gains != "full":
        assert f"use --gains {gains}" in refused([ms], "--gains", "full")
    result = calibrate([ms], "--sky", sky)
    assert f"{gains} gains" in result.text
    assert error(part, result.residual) < NOISE / 2


def test_stokes_i(tmp_path, store):
    sky, (part,) = observe(tmp_path / "made", gains="scalar")
    part = replace(part.correlations(0), corr_types=(1,))
    assert error(part, calibrate([store(part)], "--sky", sky).residual) < NOISE / 2


@pytest.mark.parametrize("centres", [1, 3])
def test_sets_are_matched_by_station_name_and_time(subbands, store, solve, centres):
    low, middle, high = subbands
    low, middle = low.take(low.slot < 7), middle.take(~middle.touching(0))
    high = high.take((high.slot >= 5) & ~high.touching(4))
    mirrored = middle.put(ANTENNA1=9 - middle["ANTENNA1"], ANTENNA2=9 - middle["ANTENNA2"])
    sets = [store(high), store(mirrored, names=NAMES[:0:-1]), store(low)]
    result = solve(sets, "--centres", centres)
    for pair in zip((high, middle, low), result.residuals, strict=True):
        assert error(*pair) < NOISE
    expected = np.zeros((2, 6, 10, 1), bool)
    expected[:, 2:4, 0] = expected[:, 4:, 4] = expected[0, 4:] = True
    assert np.array_equal(result.bad, expected)


def test_two_sets_that_follow_each_other(part, store, solve, clean):
    result = solve([store(part.take(part.slot >= 5)), store(part.take(part.slot < 5))])
    assert_same(result, clean, np.concatenate(result.residuals[::-1]))


def test_one_field_of_two(part, store, solve, refused, clean):
    other = part.put(TIME=part["TIME"] + 10, FIELD_ID=np.ones(450, int))
    ms = store(replace(part, rows=builder.join(part.rows, other.rows)), fields=("target", "other"))
    assert "--field" in refused([ms])
    assert "other" in refused([ms], "--field", "typo")
    result = solve([ms], "--field", "target")
    assert_same(result, clean, result.residual[:450])
    assert np.array_equal(result.residual[450:], other["DATA"])


def test_sets_with_different_phase_centres(part, subbands, store, solve):
    """The second set is rotated to another centre, so only its own centre gives the right model."""
    other, centre = subbands[1], (0.01, 0.51)
    uvw = other["UVW"] @ frame(0, 0.5) @ frame(*centre).T
    turn = np.exp(2j * np.pi * np.outer(other["UVW"][:, 2] - uvw[:, 2], other.freq_hz) / LIGHT)
    other = other.put(UVW=uvw, **{n: other[n] * turn[..., None] for n in ("DATA", "SIGNAL")})
    sets = [store(part), store(other)]
    with builder.edit(sets[1], "FIELD") as table:
        table.putcell("PHASE_DIR", 0, np.array([centre]))
    result = solve(sets)
    assert error(other, result.residuals[1]) < NOISE / 2
    assert mismatch(result.solutions.jones[:, 2], result.solutions.jones[:, 1]) < 0.3


def test_phase_centre_at_the_pole(tmp_path, store):
    sky, (part,) = observe(tmp_path / "made", dec_deg=90)
    ms = store(part)
    with builder.edit(ms, "FIELD") as table:
        table.putcell("PHASE_DIR", 0, np.array([[0, np.pi / 2]]))
    result = calibrate([ms], "--sky", sky)
    assert error(part, result.residual) < NOISE / 2


def test_dysco(part, store, solve):
    spec = {"dataBitCount": 12, "weightBitCount": 12, "distribution": "TruncatedGaussian"}
    spec |= {"normalization": "AF", "distributionTruncation": 2.5, "studentTNu": 0.0}
    with builder.edit(ms := store(part)) as table:
        table.removecols("DATA")
        column = tables.makearrcoldesc("DATA", 0j, shape=[8, 4], options=5, valuetype="complex")
        table.addcols(column, {"TYPE": "DyscoStMan", "NAME": "dysco", "SPEC": spec})
        table.putcol("DATA", part["DATA"])
    result = solve([ms])
    assert error(part.put(DATA=stored(ms, "DATA")[0]), result.residual) < NOISE / 2
    with builder.look(ms) as table:
        assert table.getdminfo("RESIDUAL_DATA")["TYPE"] == "TiledColumnStMan"
