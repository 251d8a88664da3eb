"""What a program written for a release calls is still there, and means the same."""

import json

import numpy as np
import pytest

import stochcal
from compatibility import surface
from compatibility.archives import column, sets_in, unpack
from compatibility.versions import CURRENT, FIRST, RELEASES

CALIBRATE = ("commands", "stochcal calibrate", "parameters")
SUBMIT = ("python", "stochcal.client.Client", "methods", "submit", "parameters")


def surface_of(release):
    return json.loads((release.records / "surface.json").read_text())


def test_the_version_is_later_than_every_release():
    numbers = [*(release.number for release in RELEASES), stochcal.__version__]
    parts = [tuple(map(int, number.split(".")[:3])) for number in numbers]
    assert parts == sorted(set(parts))


def test_python_names_signatures_settings_and_errors(release):
    assert surface.breaks(surface_of(release)["python"], surface.python_names()) == []


def test_subcommands_flags_defaults_and_variables(release):
    assert surface.breaks(surface_of(release)["commands"], surface.commands()) == []


@pytest.mark.parametrize(
    ("place", "key", "value"),
    [
        (("commands",), "stochcal job fetch", None),
        (CALIBRATE, "--no-locking", None),
        (CALIBRATE, "--new", {"default": surface.REQUIRED}),
        ((*CALIBRATE, "--interval-slots"), "default", "20"),
        ((*CALIBRATE, "--gains"), "choices", ["full"]),
        (("commands", "stochcal agent", "parameters", "--data-root"), "variables", []),
        (("python", "stochcal.Settings", "parameters", "rho"), "default", "2.0"),
        (("python", "stochcal.SettingsError"), "bases", ["SettingsError", "Exception"]),
        (("python", "stochcal.Summary"), "attributes", []),
        ((*SUBMIT, "settings"), "position", 3),
        (SUBMIT, "min_agents", None),
    ],
)
def test_the_comparison_notices_a_break(place, key, value):
    changed = holder = surface_of(FIRST)
    for step in place:
        holder = holder[step]
    holder[key] = value
    if value is None:
        del holder[key]
    found = surface.breaks(surface_of(FIRST), changed)
    assert found and all(key in line for line in found)


def test_the_keys_of_counts(tmp_path):
    folder = unpack(FIRST, "finished", tmp_path)
    data, ms = column(folder, "DATA")[0], sets_in(folder)
    p, q = column(folder, "ANTENNA1")[0], column(folder, "ANTENNA2")[0]
    weights, flags = np.ones(data.shape), np.zeros(data.shape, bool)
    data[0, 0], data[1, 0], weights[2, 0], flags[3, 0] = np.nan, 0, 0, True
    counts = stochcal.solve(
        data,
        np.ones_like(data) * [1, 0, 0, 1],
        antenna1=p,
        antenna2=q,
        time=column(folder, "TIME")[0],
        freq_hz=150e6 + 1e3 * np.arange(data.shape[1]),
        weights=weights,
        flags=flags,
    ).counts
    left_out = {
        name: counts[name] for name in ("not_finite", "zero", "no_weight", "flagged", "cut")
    }
    assert left_out == {"not_finite": 4, "zero": 4, "no_weight": 4, "flagged": 4, "cut": 0}
    assert (counts["used"], counts["written"]) == (data.size - 16, data.size)
    assert {"solutions", "starved", "diverged", "unsubtracted"} <= set(counts)

    applied = stochcal.apply(
        ms,
        solutions=folder / "solutions.h5",
        output="corrected-data",
        correct_towards="D0",
        output_column="NEW",
    )
    assert {"written", "uncorrected"} <= set(applied.counts)


def test_importing_loads_neither_numpy_nor_casacore():
    loaded = CURRENT.python("-c", "import sys, stochcal; print(*sys.modules)").split()
    assert not {"numpy", "casacore"} & set(loaded)
