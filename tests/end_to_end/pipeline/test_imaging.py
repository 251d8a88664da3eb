"""What an imager makes of an output, with and without changes to the standard columns."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import stochcal
from stochcal.ms.dataset import MeasurementSet
from stochcal.roles.fusion.plain.solver import PlainSolver
from support import ms_builder as builder
from support.pipeline import column, mismatch, run

STANDARD = ("FLAG", "WEIGHT", "WEIGHT_SPECTRUM")
BOTH = ("--flag-unsolved", "--update-weights")
BAD = [2, 5]


@pytest.fixture
def source(observe, tmp_path):
    """1 Jy at the centre under unequal gains, and solutions that lack two of the ten stations."""
    (ms,) = observe(directions=1).ms
    ra, dec = column(ms, "PHASE_DIR", "FIELD")[0, 0]
    sky = tmp_path / "one.txt"
    sky.write_text(f"FORMAT = Name, Type, Ra, Dec, I\none, POINT, {ra}rad, {dec}rad, 1\n")
    gains = np.geomspace(0.5, 2, 10) * np.exp(1j * np.arange(10))
    factor = gains[column(ms, "ANTENNA1")] * gains[column(ms, "ANTENNA2")].conj()
    noise = np.random.default_rng(0).normal(0, 1e-3, (2, *column(ms, "DATA").shape))
    with builder.edit(ms) as table:
        table.putcol("DATA", factor[:, None, None] * [1, 0, 0, 1] + noise[0] + 1j * noise[1])
        if "WEIGHT_SPECTRUM" not in table.colnames():
            builder.add_column(table, "WEIGHT_SPECTRUM", "float")
        table.putcol("WEIGHT_SPECTRUM", np.ones(noise.shape[1:]))
    file = stochcal.calibrate(ms, sky=sky, gains="diagonal", solutions_only=True).solutions
    solutions = stochcal.read_solutions(file)
    solutions.jones[:, :, BAD] = np.nan
    stochcal.write_solutions(file, solutions, overwrite=True)
    return ms, sky, file, np.abs(factor)[:, None, None] ** 2


def on_bad_stations(ms):
    return np.isin(column(ms, "ANTENNA1"), BAD) | np.isin(column(ms, "ANTENNA2"), BAD)


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
@pytest.mark.parametrize("options", [(), BOTH[:1], BOTH[1:]])
def test_wsclean_finds_one_jansky_or_the_user_is_warned(source, tmp_path, capsys, options):
    ms, _, file, _ = source
    run("apply", ms, "--solutions", file, "--output", "corrected-data", *options)
    text = capsys.readouterr().out
    words = ["wsclean", "-j", "1", "-size", "32", "32", "-scale", "1asec", "-weight", "natural"]
    words += ["-data-column", "CORRECTED_DATA", "-use-wgridder", "-no-small-inversion"]
    words += ["-name", "sky", ms]
    subprocess.run(words, cwd=tmp_path, check=True, capture_output=True)
    content = (tmp_path / "sky-dirty.fits").read_bytes()
    peak = np.frombuffer(content[-5760:], ">f4")[16 * 32 + 16]
    share = on_bad_stations(ms).mean()
    assert peak == pytest.approx(1 if options else 1 - share, abs=2e-3)
    assert (f"{100 * share:.3g}% of the output" in text) == (not options)
    assert ("Add --update-weights" in text) == ("--update-weights" not in options)


def test_a_residual_that_keeps_a_direction_is_flagged_or_warned_of(source, capsys):
    ms, _, file, _ = source
    (warning,) = (w for w in stochcal.apply(ms, solutions=file).warnings if "--flag-unsolved" in w)
    assert "not subtracted" in warning and not column(ms, "FLAG").any()
    for command, options in (("apply", ["--overwrite"]), ("predict", [])):
        run(command, ms, "--solutions", file, "--flag-unsolved", *options)
        assert "not valid" not in capsys.readouterr().out
        assert np.array_equal(column(ms, "FLAG").all((1, 2)), on_bad_stations(ms))
        again = stochcal.apply(ms, solutions=file, overwrite=True)
        assert any("FLAG keeps" in w for w in again.warnings) == (command == "apply")
        run("restore", ms)
        assert not column(ms, "FLAG").any()


@pytest.mark.parametrize("transport", ["embedded", pytest.param("grpc", marks=pytest.mark.slow)])
def test_calibrate_scales_the_weights_once_however_it_is_interrupted(
    source, monkeypatch, capsys, transport
):
    ms, sky, _, power = source
    missing = column(ms, "ANTENNA2") == 9
    with builder.edit(ms) as table:
        table.putcol("DATA", table.getcol("DATA") * ~missing[:, None, None])
    before = {name: column(ms, name) for name in STANDARD}
    words = ["calibrate", ms, "--sky", sky, "--gains", "diagonal", "--interval-slots", 4, *BOTH]
    words += ["--output", "corrected-data", "--overwrite", "--transport", transport]

    def interrupt(owner, name, after):
        real, calls = getattr(owner, name), []

        def wrapped(*arguments):
            calls.append(real(*arguments))
            if len(calls) == after:
                raise KeyboardInterrupt
            return calls[-1]

        with monkeypatch.context() as patch, pytest.raises(AssertionError):
            patch.setattr(owner, name, wrapped)
            run(*words)

    if transport == "embedded":
        interrupt(PlainSolver, "write", 2)
        interrupt(MeasurementSet, "publish_weights", 1)
    for resumed in (transport == "embedded", False):
        capsys.readouterr()
        run(*words)
        text = capsys.readouterr().out
        assert ("2 of them from checkpoints" in text) == resumed
        assert f"Flags: {missing.sum() * 32:,} values" in text
        assert np.array_equal(column(ms, "FLAG").all((1, 2)), missing)
        assert mismatch(column(ms, "WEIGHT_SPECTRUM"), power * ~missing[:, None, None]) < 0.01
    run("restore", ms)
    assert all(np.array_equal(column(ms, name), before[name]) for name in STANDARD)


def test_options_that_would_do_nothing_are_refused(observe, refused):
    observation = observe()
    words = ("calibrate", *observation.ms, "--sky", observation.sky)
    assert "--output corrected-data" in refused(*words, "--update-weights")
    assert "give them to apply" in refused(*words, "--flag-unsolved", "--solutions-only")


def test_the_lock_holds_while_the_beam_is_loaded(public_ms, tmp_path):
    pytest.importorskip("everybeam")
    ms = shutil.copytree(public_ms("lofar_tNDPPP-generic.MS"), tmp_path / "lofar.ms")
    ra, dec = column(ms, "PHASE_DIR", "FIELD")[0, 0]
    sky = tmp_path / "one.txt"
    sky.write_text(f"FORMAT = Name, Type, Ra, Dec, I\none, POINT, {ra}rad, {dec}rad, 1\n")
    code = (
        "import sys; from casacore.tables import table\n"
        "table(sys.argv[1], readonly=False, lockoptions='permanent', ack=False)"
    )
    errors = []

    def try_to_lock(*_):
        errors.append(subprocess.run([sys.executable, "-c", code, ms], capture_output=True).stderr)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MeasurementSet, "add_history", try_to_lock)
        run("predict", ms, "--sky", sky, "--beam", "full", "--output-column", "BEAMED")
    assert b"could not be acquired" in errors[0]
