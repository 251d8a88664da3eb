"""`--term` and `--auto` on Measurement Sets: the files, resuming, several centres and services."""

import json
import shlex

import numpy as np
import pytest
from casacore import tables

import stochcal
from stochcal.simulate import Scenario, score, simulate
from stochcal.solutions.h5parm import SolutionFile
from stochcal_cli.main import main

CHAIN = [
    "diagonal:common:freq=4channels",
    "diagonal:freq=16MHz:smooth=freq",
    "tec:time=1slot:smooth=time",
]


@pytest.fixture
def observe(tmp_path_factory):
    def make(preset="ionosphere", **scenario):
        return simulate(
            Scenario(preset=preset, **scenario), tmp_path_factory.mktemp("chain") / "obs"
        )

    return make


def calibrate(observation, **options):
    options = {"overwrite": True, "threads": 1, **options}
    return stochcal.calibrate(observation.ms, sky=observation.sky, **options)


def command(observation, *options):
    words = ["calibrate", *observation.ms, "--sky", observation.sky, "--overwrite", *options]
    return main(list(map(str, words)))


def column(observation, name="RESIDUAL_DATA"):
    def read(path):
        with tables.table(str(path), ack=False) as ms:
            return ms.getcol(name)

    return np.concatenate([read(path) for path in observation.ms], axis=1)


def apart(first, other):
    return np.linalg.norm(first - other) / np.linalg.norm(other)


@pytest.mark.parametrize("output", ["residual", "corrected-data"])
def test_apply_reproduces_calibrate_from_native_soltabs(observe, output):
    observation = observe(subbands=2, channels=8)
    options = {"output": output, "output_column": "FIRST"}
    if output != "residual":
        options["correct_towards"] = observation.truth.direction_names[0]
    summary = calibrate(observation, term=CHAIN, interval_slots=6, **options)
    with SolutionFile(summary.solutions) as file:
        assert [table.term.kind for table in file.terms] == ["diagonal", "diagonal", "tec"]
        assert [len(table.term.time_edges) for table in file.terms] == [2, 2, 12]
    stochcal.apply(
        observation.ms, solutions=summary.solutions, **options | {"output_column": "AGAIN"}
    )
    assert apart(column(observation, "AGAIN"), column(observation, "FIRST")) < 1e-5


def test_dp3_corrects_the_data_as_we_do(observe, dp3):
    observation = observe(directions=1, flagged=0)
    summary = calibrate(
        observation, term=["diagonal:freq=4channels", "tec:time=1slot"], output="corrected-data"
    )
    steps = {"a": "amplitude000", "b": "phase000", "c": "tec000"}
    keys = [f"applycal.{step}.correction={soltab}" for step, soltab in steps.items()]
    given = (f"msin={observation.ms[0]}", "msout=.", "msout.datacolumn=PEER", "steps=[applycal]")
    dp3(*given, f"applycal.parmdb={summary.solutions}", "applycal.steps=[a,b,c]", *keys)
    assert apart(column(observation, "PEER"), column(observation, "CORRECTED_DATA")) < 1e-4


def test_the_tec_is_the_ionospheres(observe):
    observation = observe(beam_error=0, unmodelled=0)
    with SolutionFile(calibrate(observation, term=["tec:time=1slot"]).solutions) as file:
        found = file.terms[0].read(5)[0, :, :, 0]
    truth = observation.truth.tec(5)
    truth = truth if truth.shape == found.shape else truth.T
    assert apart(found - found.mean(0), truth - truth.mean(0)) < 0.05


def test_a_term_can_be_fixed_from_an_earlier_file(observe, tmp_path):
    observation, earlier = observe(subbands=2, channels=8), tmp_path / "earlier.h5"
    calibrate(observation, term=CHAIN[1:], solutions=earlier)
    both = score(observation, "RESIDUAL_DATA")
    summary = calibrate(observation, term=[CHAIN[1], "tec:fixed=tec000"], initial_solutions=earlier)
    assert score(observation, "RESIDUAL_DATA") == pytest.approx(both, abs=0.5)
    first = column(observation)
    stochcal.apply(observation.ms, solutions=summary.solutions, overwrite=True)
    assert apart(column(observation), first) < 1e-5
    calibrate(
        observation,
        term=["diagonal:fixed=amplitude000+phase000", CHAIN[2]],
        initial_solutions=earlier,
    )
    assert score(observation, "RESIDUAL_DATA") == pytest.approx(both, abs=0.5)
    with pytest.raises(stochcal.SolutionsError, match="holds tec"):
        calibrate(observation, term=[CHAIN[1], "delay:fixed=tec000"], initial_solutions=earlier)


def test_times_in_seconds_and_scans_set_the_cells(observe):
    observation = observe(slot_seconds=8)
    with tables.table(str(observation.ms[0]), readonly=False, ack=False) as ms:
        time = ms.getcol("TIME")
        ms.putcol("SCAN_NUMBER", 1 + (time > time.min() + 60).astype(np.int32))
    summary = calibrate(observation, term=["amplitude:time=scan:freq=all", "tec:time=16s"])
    with SolutionFile(summary.solutions) as file:
        lengths = [np.diff(table.term.time_edges)[:, 0].round().tolist() for table in file.terms]
    assert lengths == [[64, 32], [16] * 6]


@pytest.mark.parametrize("options", [{"term": CHAIN, "interval_slots": 4}, {"auto": True}], ids=str)
def test_an_interrupted_run_resumes_to_the_same_result(observe, options):
    observation = observe(slots=12 if "term" in options else 64, stations=12, channels=8)
    whole = calibrate(observation, **options)
    expected = column(observation)

    def interrupt(progress):
        if progress.done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        calibrate(observation, on_progress=interrupt, **options)
    resumed = calibrate(observation, **options)
    assert (resumed.resumed, resumed.choice) == (1, whole.choice)
    assert np.array_equal(column(observation), expected)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_narrow_centres_find_together_what_one_centre_does(observe, seed):
    observation = observe(subbands=4, channels=4, slots=6, seed=seed)
    calibrate(observation, term=CHAIN)
    single = score(observation, "RESIDUAL_DATA")
    assert not calibrate(observation, term=CHAIN, centres=4).unfederated
    assert score(observation, "RESIDUAL_DATA") == pytest.approx(single, abs=0.2)


@pytest.mark.parametrize("seed", range(2))
def test_auto_follows_an_ionosphere_that_a_plain_solve_warns_of(observe, seed):
    observation = observe(seed=seed)
    assert any("--auto" in text for text in calibrate(observation).warnings)
    plain = score(observation, "RESIDUAL_DATA")
    summary = calibrate(observation, auto=True)
    assert score(observation, "RESIDUAL_DATA") < plain - 12
    assert not any("--auto" in text for text in summary.warnings)
    with SolutionFile(summary.solutions) as file:
        record = json.loads(file.provenance["choice"])
    assert record["options"] == shlex.split(summary.choice)
    assert [each["chosen"] for each in record["candidates"]].count(True) == 1
    expected = column(observation)
    assert command(observation, "--threads", 1, *record["options"]) == 0
    assert np.array_equal(column(observation), expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_auto_leaves_steady_gains_to_the_plain_solve(observe, seed):
    observation = observe("tiny", subbands=2, stations=12, channels=8, slots=10, seed=seed)
    assert not any("--auto" in text for text in calibrate(observation).warnings)
    plain = score(observation, "RESIDUAL_DATA")
    calibrate(observation, auto=True)
    assert score(observation, "RESIDUAL_DATA") < plain + 1


@pytest.mark.slow
@pytest.mark.parametrize("centres", [1, 2])
def test_the_services_choose_and_solve_as_one_process_does(observe, centres):
    observation = observe(subbands=2, channels=8)
    embedded = calibrate(observation, auto=True, centres=centres)
    expected = column(observation)
    assert command(observation, "--auto", "--centres", centres, "--transport", "grpc") == 0
    assert apart(column(observation), expected) < 1e-3
    with SolutionFile(embedded.solutions) as file:
        assert json.loads(file.provenance["choice"])["options"] == shlex.split(embedded.choice)
    stochcal.apply(observation.ms, solutions=embedded.solutions, overwrite=True)
    assert apart(column(observation), expected) < 1e-3
