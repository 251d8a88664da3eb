"""`--solutions` given more than once, and DP3's files of several soltabs."""

import json

import numpy as np
import pytest

import stochcal
from stochcal.config import ApplySettings
from support.ms_builder import put
from support.pipeline import column, mismatch, run
from support.soltabs import add_soltab


def add_gains(path, ms, seed, solset="sol000", suffix="000", directions=("[pointing]",)):
    """Steady full gains. Gives (station, direction, 2, 2)."""
    names, rng = column(ms, "NAME", "ANTENNA"), np.random.default_rng(seed)
    jones = [1, 0, 0, 1] + 0.3 * rng.normal(size=(len(names), len(directions), 4, 2)) @ [1, 1j]
    axes = {"ant": names, "dir": list(directions), "pol": ["XX", "XY", "YX", "YY"]}
    for kind, values in (("amplitude", np.abs(jones)), ("phase", np.angle(jones))):
        add_soltab(path, f"{solset}/{kind}{suffix}", kind, values, **axes)
    return jones.reshape(len(names), -1, 2, 2)


def corrupted(ms, jones, values):
    first, second = (jones[column(ms, name)][:, None] for name in ("ANTENNA1", "ANTENNA2"))
    matrices = values.reshape(*values.shape[:2], 2, 2)
    return (first @ matrices @ second.conj().swapaxes(-1, -2)).reshape(values.shape)


@pytest.mark.parametrize("by", ["command", "toml", "python"])
def test_the_first_file_is_nearest_the_receiver(observe, tmp_path, by):
    (ms,), files = observe(slots=4).ms, [tmp_path / "a.h5", tmp_path / "b.h5"]
    first, second = (add_gains(path, ms, seed)[:, 0] for seed, path in enumerate(files))
    (tmp_path / "run.toml").write_text('solutions = ["a.h5", "b.h5"]')
    if by == "python":
        stochcal.apply(ms, solutions=files, output="corrected-data")
    else:
        twice = [word for path in files for word in ("--solutions", path)]
        words = ["--config", tmp_path / "run.toml"] if by == "toml" else twice
        run("apply", ms, *words, "--output", "corrected-data")
    expected = corrupted(ms, np.linalg.inv(first @ second), column(ms, "DATA"))
    assert mismatch(column(ms, "CORRECTED_DATA"), expected) < 1e-5


def test_a_file_of_one_direction_serves_all_those_of_another(observe, tmp_path):
    """The second file also brings its sky model."""
    observation, files = observe(slots=4), [tmp_path / "a.h5", tmp_path / "b.h5"]
    (ms,) = observation.ms
    common = add_gains(files[0], ms, 0)[:, 0]
    stochcal.calibrate(ms, sky=observation.sky, solutions=files[1])
    model = column(ms, "DATA") - column(ms, "RESIDUAL_DATA")
    summary = stochcal.predict(ms, solutions=files)
    assert mismatch(column(ms, "MODEL_DATA"), corrupted(ms, common, model)) < 1e-5
    assert not summary.warnings


def test_sagecals_text_after_an_h5parm(public_ms, public_data, tmp_path):
    ms, folder = public_ms("reference.ms"), public_data / "sagecal"
    common = add_gains(tmp_path / "a.h5", ms, 0)[:, 0]
    model = {"sky": folder / "field.lsm", "clusters": folder / "field.cluster"}
    stochcal.predict(ms, solutions=folder / "field.solutions", output_column="ALONE", **model)
    files, soltabs = [tmp_path / "a.h5", folder / "field.solutions"], ["amplitude000", "phase000"]
    stochcal.predict(ms, solutions=files, soltab=soltabs, output_column="BOTH", **model)
    assert mismatch(column(ms, "BOTH"), corrupted(ms, common, column(ms, "ALONE"))) < 1e-5


def test_soltabs_and_solsets_go_to_the_files_that_have_them(observe, tmp_path, refused):
    (ms,), a, b = observe(slots=4).ms, tmp_path / "a.h5", tmp_path / "b.h5"
    first = add_gains(a, ms, 0)[:, 0]
    add_gains(b, ms, 1)
    second = [add_gains(b, ms, 2 + k, "late", f"00{k}")[:, 0] for k in (0, 1)]
    words = ["apply", ms, "--solutions", a, "--solutions", b, "--output", "corrected-data"]
    assert "several solsets" in refused(*words)
    words += ["--solset", "late", "--overwrite"]
    unclear = refused(*words, "--soltab", "amplitude001", "--soltab", "phase000")
    assert "several of the files" in unclear and f"{b}:phase000" in unclear
    assert "none of the files" in refused(*words, "--soltab", "tec000")
    for jones, prefix, suffix in ((second[1], "", "001"), (second[0], "b.h5:", "000")):
        run(*words, *(f"--soltab={prefix}{kind}{suffix}" for kind in ("amplitude", "phase")))
        expected = corrupted(ms, np.linalg.inv(first @ jones), column(ms, "DATA"))
        assert mismatch(column(ms, "CORRECTED_DATA"), expected) < 1e-5


def test_a_second_round_on_corrected_data(observe, tmp_path, refused):
    observation = observe(slots=4, directions=1)
    (ms,), files = observation.ms, [tmp_path / f"{name}.h5" for name in "abc"]
    options = {"sky": observation.sky, "gains": "diagonal", "output": "corrected-data"}
    stochcal.calibrate(ms, solutions=files[0], **options)
    again = {"data_column": "CORRECTED_DATA", "output_column": "TWICE", "interval_slots": 1}
    stochcal.calibrate(ms, solutions=files[1], **options, **again)
    summary = stochcal.apply(ms, solutions=files[:2], output="corrected-data", output_column="BOTH")
    assert mismatch(column(ms, "BOTH"), column(ms, "TWICE")) < 1e-5
    assert ".h5" not in " ".join(summary.warnings)

    (other := tmp_path / "other.txt").write_text(observation.sky.read_text())
    stochcal.calibrate(ms, solutions=files[2], sky=other, solutions_only=True)
    assert "Give --sky" in refused("apply", ms, "--solutions", files[0], "--solutions", files[2])
    assert "applied twice" in " ".join(stochcal.apply(ms, solutions=files[::2], sky=other).warnings)


def test_one_file_identifies_a_run_as_it_did_in_the_releases():
    assert json.loads(ApplySettings(solutions=["a.h5"]).model_dump_json())["solutions"] == "a.h5"


@pytest.mark.parametrize(
    "mode", ["tec", "tec+phase", "tec+delay", "tec+phase+delay", "rotation+diagonal"]
)
def test_dp3s_files_apply_as_they_are(observe, dp3, tmp_path, mode):
    observation, rng = observe(slots=4, directions=1, channels=12), np.random.default_rng(0)
    (ms,), sky = observation.ms, observation.sky
    hz = 120e6 + 6e6 * np.arange(12)
    put(ms, "SPECTRAL_WINDOW", CHAN_FREQ=hz[None], CHAN_WIDTH=np.full((1, 12), 6e6))
    stochcal.predict(ms, sky=sky)
    angle = rng.uniform(-0.4, 0.4, (10, 3)) @ [150e6 / hz, hz / 150e6, np.ones(12)]
    turn = np.exp(1j * (angle[column(ms, "ANTENNA1")] - angle[column(ms, "ANTENNA2")]))
    rotation = rng.uniform(-0.3, 0.3, (10, 1, 1)) * [[0, -1], [1, 0]]
    jones = rng.uniform(0.8, 1.2, (10, 2, 1)) * (np.eye(2) + rotation)
    put(ms, DATA=corrupted(ms, jones, column(ms, "MODEL_DATA") * turn[..., None]))
    keys = [f"sourcedb={sky}", f"mode={mode}", "h5parm=theirs.h5", "solint=2", "subtract=true"]
    dp3(f"msin={ms}", "msout=out.ms", "steps=[ddecal]", *(f"ddecal.{key}" for key in keys))
    summary = stochcal.apply(ms, solutions=tmp_path / "theirs.h5", sky=sky)
    data, theirs = column(ms, "DATA"), column(tmp_path / "out.ms", "DATA")
    assert mismatch(data - column(ms, "RESIDUAL_DATA"), data - theirs) < 1e-4
    assert not summary.warnings
