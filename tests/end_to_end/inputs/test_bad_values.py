"""Flags, weights and values that are not numbers, among good data."""

import numpy as np
import pytest

from support import ms_builder as builder
from support.inputs import calibrate, error
from support.pipeline import mismatch

NOISE = 0.01


@pytest.mark.parametrize("junk", [np.nan, np.inf, 3e38])
@pytest.mark.parametrize("mark", ["FLAG", "WEIGHT_SPECTRUM"])
def test_junk_under_a_flag_or_zero_weight(part, solve, mark, junk):
    part[mark][::7, 2, 1] = mark == "FLAG"
    expected = solve(part)
    part["DATA"][::7, 2, 1] = junk
    result, rest = solve(part), np.abs(part["DATA"]) < 1e30
    assert mismatch(result.solutions.jones, expected.solutions.jones) < 1e-5
    assert mismatch(result.residual[rest], expected.residual[rest]) < 1e-3


@pytest.mark.parametrize("junk", [np.nan, np.inf])
@pytest.mark.parametrize(("name", "lost"), [("DATA", 1), ("WEIGHT_SPECTRUM", 1), ("UVW", 32)])
def test_an_unflagged_non_number_is_left_out_and_counted(part, solve, clean, name, lost, junk):
    part[name][17].flat[2] = junk
    result = solve(part)
    assert f"; {lost} not finite" in result.text
    assert mismatch(result.solutions.jones, clean.solutions.jones) < 3e-3
    assert np.array_equal(np.isfinite(result.residual), np.isfinite(part["DATA"]))
    assert error(part, result.residual, np.arange(450) != 17) < NOISE / 2


@pytest.mark.parametrize("junk", [np.nan, np.inf])
def test_a_non_number_in_a_model_column(part, store, junk):
    model = part["SIGNAL"].astype(np.complex64)
    model[17, 3, 0] = junk
    result = calibrate([store(part.put(MODEL=model))], "--model-column", "MODEL")
    assert "not finite" in result.text
    assert np.isfinite(result.residual).all()
    assert error(part, result.residual, np.arange(450) != 17) < NOISE / 2


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("DATA", 1e6),
        ("DATA", 1e12),
        ("WEIGHT_SPECTRUM", 1e20),
        ("DATA", 3e38),
        ("WEIGHT_SPECTRUM", -1),
        ("UVW", 1e30),
    ],
)
def test_one_wild_value(part, solve, name, value):
    part[name][17].flat[0] = value
    result = solve(part)
    assert np.isfinite(result.residual).all()
    assert error(part, result.residual, np.arange(450) != 17) < NOISE / 2


@pytest.mark.parametrize("how", ["FLAG", "WEIGHT_SPECTRUM", "DATA"])
@pytest.mark.parametrize("what", ["station", "station for a while", "band", "first", "last"])
def test_what_has_no_data_is_marked_and_left_in(part, solve, what, how):
    gone, bad = np.zeros(part["FLAG"].shape, bool), np.zeros((2, 2, 10, 1), bool)
    rows, solutions = {
        "station": (part.touching(0), np.s_[:, :, 0]),
        "station for a while": (part.touching(3) & (part.slot < 5), np.s_[0, :, 3]),
        "band": (np.s_[:, :4], np.s_[:, 0]),
        "first": (part.slot < 5, 0),
        "last": (part.slot >= 5, 1),
    }[what]
    gone[rows] = bad[solutions] = True
    part[how][gone] = how == "FLAG"
    result = solve(part)
    assert np.array_equal(result.bad, bad)
    assert np.array_equal(result.residual[gone], part["DATA"][gone])
    assert error(part, result.residual, ~gone) < NOISE / 2
    assert f"{gone.sum():,} had no solution" in result.text


@pytest.mark.parametrize("options", [(), ("--centres", 3), ("--scheme", "paper", "--centres", 3)])
def test_a_flagged_set_among_good_ones(subbands, store, solve, options):
    subbands[1]["FLAG"][:] = True
    result = solve([store(subband) for subband in subbands], *options)
    assert "1.ms: of the cross-correlations in DATA, 100% are flagged" in result.text
    assert result.bad.mean((0, 2, 3)).tolist() == [0, 0, 1, 1, 0, 0]
    assert np.array_equal(result.residuals[1], subbands[1]["DATA"])
    limit = 10 * NOISE if "paper" in options else NOISE / 2
    assert max(error(subbands[k], result.residuals[k]) for k in (0, 2)) < limit


def test_first_mini_batches_are_flagged(part, solve):
    part["FLAG"][part.slot % 5 < 2] = True
    result = solve(part, "--batch-slots", 1)
    assert error(part, result.residual) < NOISE


def test_an_interval_of_noise_does_not_spoil_the_next(part, solve):
    middle = part.slot // 3 == 1
    part["DATA"][middle] -= part["SIGNAL"][middle]
    result = solve(part, "--interval-slots", 3)
    assert not result.bad[[0, 2, 3]].any()
    assert error(part, result.residual, ~middle) < NOISE
    assert result.bad[1].all()


def test_a_run_without_a_good_solution_says_so(part, solve):
    result = solve(part.put(DATA=part["DATA"] - part["SIGNAL"]))
    assert result.bad.all()
    assert "Warning: No solution is good" in result.text


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("FLAG_ROW", True, "100% are flagged"),
        ("WEIGHT_SPECTRUM", 0, "--weight-column none"),
        ("DATA", np.nan, "100% are not finite"),
        ("DATA", 0, "100% are exactly zero"),
        ("UVW", np.inf, "UVW"),
    ],
)
def test_nothing_to_solve(part, store, refused, name, value, cause):
    part[name][:] = value
    assert cause in refused([store(part)])


def test_choice_of_weights(part, store, solve, refused):
    weights = np.random.default_rng(0).choice([1, 0], (450, 1, 4), p=[0.8, 0.2]).astype("f4")
    part["DATA"][np.broadcast_to(weights == 0, (450, 8, 4))] = 5
    cube = weights.repeat(8, axis=1)
    expected = solve(part.put(WEIGHT_SPECTRUM=cube))
    assert error(part, expected.residual) < NOISE / 2

    ms = store(part.put(WEIGHT=weights[:, 0]))
    with builder.edit(ms) as table:
        table.removecols("WEIGHT_SPECTRUM")
        builder.add_column(table, "WEIGHT_SPECTRUM", "float")
    result = solve([ms])
    assert "Weights come from WEIGHT." in result.text
    assert mismatch(result.residual, expected.residual) < 1e-4

    ms = store(part.put(MINE=cube * 1e-13))
    assert "MINE" in refused([ms], "--weight-column", "TYPO")
    assert mismatch(solve([ms], "--weight-column", "MINE").residual, expected.residual) < 1e-3


def test_zero_weights_can_be_set_aside(part, solve, clean):
    result = solve(part.put(WEIGHT_SPECTRUM=0 * part["WEIGHT_SPECTRUM"]), "--weight-column", "none")
    assert mismatch(result.residual, clean.residual) < 1e-3


@pytest.mark.parametrize("unit", ["m", "lambda"])
def test_a_uv_cut_affects_the_solve_only(part, store, solve, refused, unit):
    length = np.hypot(*part["UVW"][:, :2].T)
    low, high = np.sort(length).reshape(45, 10)[[[2, 3], [42, 43]]].mean((1, 2))
    cut = (length < low) | (length > high)
    part["DATA"][cut] += 1
    scale = part.freq_hz.mean() / 299_792_458 if unit == "lambda" else 1
    result = solve(part, f"--uv-min={low * scale}{unit}", f"--uv-max={high * scale}{unit}")
    assert f"{cut.sum() * 32:,} outside the uv range" in result.text
    assert error(part, result.residual, cut) < NOISE
    assert "--uv-min" in refused([store(part)], "--uv-min", f"1e7{unit}")
