"""`predict`, `convert` and `inspect` on public files."""

import numpy as np
import pytest

import stochcal
from stochcal.solutions.sagecal.reader import parse_sagecal
from stochcal_cli.main import main
from support.pipeline import column, history, mismatch, run


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def sagecal_model(public_data, name):
    stem = public_data / "sagecal" / name
    return "--sky", f"{stem}.lsm", "--clusters", f"{stem}.cluster"


@pytest.mark.parametrize(
    ("name", "beam", "limit"), [("PREDICT_nobeam", "none", 2e-3), ("PREDICT_beam", "full", 1e-2)]
)
def test_predict_matches_dp3s_reference(public_ms, public_data, name, beam, limit):
    ms, sky = public_ms("lofar_tNDPPP-generic.MS"), public_data / "sky/bbs/dp3_tNDPPP-generic.txt"
    run("predict", ms, "--sky", sky, "--beam", beam, "--output-column", "OURS")
    cross = column(ms, "ANTENNA1") != column(ms, "ANTENNA2")
    assert error(column(ms, "OURS")[cross], column(public_ms("tPredict.tab"), name)[cross]) < limit


def test_predict_matches_four_sources(public_ms, public_data):
    ms = public_ms("lofar_tDDECal.MS")
    run("predict", ms, "--sky", public_data / "sky/bbs/dp3_foursources.skymodel")
    theirs = column(ms, "foursources_DATA")
    filled = theirs.any(axis=(1, 2))
    assert error(column(ms, "MODEL_DATA")[filled], theirs[filled]) < 2e-3


@pytest.mark.parametrize("name", ["spectra", "gaussian"])
def test_predict_matches_sagecal(public_ms, public_data, name):
    ms = public_ms("reference.ms")
    run("predict", ms, *sagecal_model(public_data, name), "--output-column", "OURS")
    assert error(column(ms, "OURS"), column(ms, name.upper())) < 2e-3


def test_predict_replaces_a_column_only_when_told(observe, refused):
    observation = observe()
    (ms,), sky = observation.ms, observation.sky
    run("predict", ms, "--sky", sky, "--direction", "D0")
    assert history(ms)[0] == f"stochcal {stochcal.__version__} predict"
    first = column(ms, "MODEL_DATA")
    assert "--overwrite" in refused("predict", ms, "--sky", sky, "--direction", "D0")
    assert "never" in refused("predict", ms, "--sky", sky, "--output-column", "DATA", "--overwrite")
    assert "--sky" in refused("predict", ms, "--output-column", "NEW")
    run("predict", ms, "--sky", sky, "--direction", "D1", "--overwrite")
    run("predict", ms, "--sky", sky, "--output-column", "BOTH", "--memory", "20kB", "--threads", 2)
    assert mismatch(first + column(ms, "MODEL_DATA"), column(ms, "BOTH")) < 1e-5


def test_predict_with_solutions_corrupts_every_direction(observe):
    observation = observe()
    (ms,) = observation.ms
    summary = stochcal.calibrate(ms, sky=observation.sky, interval_slots=4, keep="D0")
    run("predict", ms, "--solutions", summary.solutions)
    assert error(column(ms, "MODEL_DATA"), column(ms, "DATA")) < 0.02


def test_sagecals_solutions_give_its_residual(public_ms, public_data, tmp_path):
    ms, model = public_ms("reference.ms"), sagecal_model(public_data, "field")
    text, gains = public_data / "sagecal/field.solutions", tmp_path / "field.h5"
    run("convert", text, gains, "--ms", ms, *model)
    run("apply", ms, "--solutions", gains, *model)
    run("apply", ms, "--solutions", text, *model, "--output-column", "DIRECT")
    difference = column(ms, "RESIDUAL_DATA") - column(ms, "FIELD_RESIDUAL")
    assert np.linalg.norm(difference) < 2e-4 * np.linalg.norm(column(ms, "DATA"))
    assert np.array_equal(column(ms, "DIRECT"), column(ms, "RESIDUAL_DATA"))

    run("convert", gains, tmp_path / "back.txt", "--ms", ms, *model)
    assert mismatch(parse_sagecal(tmp_path / "back.txt").jones, parse_sagecal(text).jones) < 1e-5


def test_convert_copies_part_of_an_h5parm(observe, tmp_path, refused):
    observation = observe(gains="diagonal")
    gains = stochcal.calibrate(observation.ms, sky=observation.sky, gains="diagonal").solutions
    words = ("convert", gains, tmp_path / "phase.h5", "--solset", "sol000", "--soltab", "phase000")
    run(*words)
    whole, part = map(stochcal.read_solutions, (gains, tmp_path / "phase.h5"))
    assert part.axes.gains == "diagonal-phase"
    assert mismatch(part.jones * np.abs(whole.jones), whole.jones) < 1e-6
    assert "--overwrite" in refused(*words)
    sky = observation.sky
    assert "input --sky" in refused("convert", gains, sky, "--sky", sky, "--overwrite")


def test_text_alone_cannot_be_converted(public_data, tmp_path, refused):
    text = public_data / "sagecal/field.solutions"
    assert "Measurement Set" in refused("convert", text, tmp_path / "out.h5")


KINDS = {
    "sky/bbs/prefactor_3c295-twocomp.skymodel": ("sky model, makesourcedb", "Components: 2 "),
    "sky/sagecal/3c196.sky.txt": ("sky model, SAGECal",),
    "sky/tigger/3C147-HI6.refmodel.lsm.html": ("sky model, Tigger HTML",),
    "sky/tigger/caracal_pks1934-638.lsm": ("sky model, Tigger table",),
    "sky/sagecal/3c196.sky.txt.cluster": ("SAGECal clusters", "not subtracted"),
    "sky/sagecal/ateam_base.cluster": ("SAGECal clusters, 5 direction(s)",),
    "sky/sagecal/ateam_base.rho": ("SAGECal regularisation, 5 direction(s)",),
    "sky/sagecal/3c196.regularization_factors.txt": ("SAGECal regularisation",),
    "regions/dp3_foursources.reg": ("DS9 regions, 4 facet(s)", "CygA"),
    "regions/lsmtool_facet.reg": ("138 facet(s)", "and 88 more"),
    "sagecal/field.solutions": ("SAGECal solutions", "Stations:   12"),
    "solutions/prefactor_3C48.h5": ("H5parm", "bandpass"),
}


@pytest.mark.parametrize("name", KINDS)
def test_inspect_goes_by_content(public_data, tmp_path, capsys, name):
    (tmp_path / "file").write_bytes((public_data / name).read_bytes())
    run("inspect", tmp_path / "file")
    text = capsys.readouterr().out
    assert all(expected in text for expected in KINDS[name]), text


def test_inspect_describes_a_measurement_set(public_ms, capsys):
    run("inspect", public_ms("lofar_tNDPPP-generic.MS"))
    text = capsys.readouterr().out
    assert "8 stations" in text and "6 slots" in text and "8 channels" in text


@pytest.mark.parametrize("content", [b"", b"hello there\n", bytes(range(256)), b"1 1\n", None])
def test_inspect_refuses_what_it_does_not_know(tmp_path, capsys, content):
    path = tmp_path / "file"
    if content is not None:
        path.write_bytes(content)
    assert main(["inspect", str(path)]) == main(["inspect", str(tmp_path)]) == 2
    assert str(path) in capsys.readouterr().err
