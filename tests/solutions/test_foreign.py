"""H5parms that other tools wrote."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stochcal.errors import SolutionsError
from stochcal.solutions.conversion.convert import convert
from stochcal.solutions.describe import describe
from stochcal.solutions.h5parm import SolutionFile, read_solutions
from support.soltabs import add_soltab


@pytest.fixture
def path(tmp_path):
    return tmp_path / "foreign.h5"


@pytest.mark.parametrize(
    ("name", "gains"),
    [
        ("prefactor_3C48.h5", "diagonal"),
        ("rapthor_field_solutions.h5", "scalar-phase"),
        ("ska_bpp_fulljones.h5", "full"),
        ("ska_bpp_scalarphase.h5", "scalar-phase"),
        ("ska_low_fast_phase_0.h5parm", "scalar-phase"),
    ],
)
def test_public_files_value_by_value(public_data, name, gains):
    path = next(public_data.rglob(name))
    solutions = read_solutions(path)
    assert solutions.axes.gains == gains
    assert gains in "\n".join(describe(path))
    rng, compared = np.random.default_rng(0), 0
    with h5py.File(path) as raw, SolutionFile(path) as file:
        (solset,) = raw.values()
        tables = [node for node in solset.values() if isinstance(node, h5py.Group)]
        axes = tables[0]["val"].attrs["AXES"].decode().removesuffix(",pol").split(",")
        for _ in range(100):
            index = tuple(rng.integers(len(tables[0][axis])) for axis in axes)
            at = {axis: tables[0][axis][i] for axis, i in zip(axes, index, strict=True)}
            gain = 1
            for table in tables:
                value = np.where(table["weight"][index] > 0, table["val"][index], np.nan)
                gain = gain * (np.exp(1j * value) if table.attrs["TITLE"] == b"phase" else value)
            names = [at["ant"].decode()], [at.get("dir", b"any").decode()]
            found = file.sample(at.get("time", 5e9), [at["freq"]], *names)[0, 0, 0]
            if np.isnan(gain).all():
                assert np.isnan(found).all()
            else:
                expected = gain.reshape(2, 2) if gains == "full" else np.diag(gain * np.ones(2))
                assert_allclose(found, expected, rtol=1e-6)
                compared += 1
    assert compared


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_axes_and_labels(make_solutions, path, seed):
    rng = np.random.default_rng(seed)
    ours = make_solutions(seed=seed)
    labels = {
        "time": ours.axes.times,
        "freq": ours.axes.freq_hz,
        "ant": ours.axes.stations,
        "dir": ["[CasA]", "[3C 196]"],
        "pol": ["XX", "XY", "YX", "YY"],
    }
    for kind, part in (("amplitude", np.abs), ("phase", np.angle)):
        values = part(ours.jones).reshape(*ours.jones.shape[:4], 4)
        weights = np.ones(values.shape, [bool, np.int8, np.float16][seed % 3])
        weights[1, 2, 0, 1, 2] = kind == "phase"
        orders = [rng.permutation(size) for size in values.shape]
        axes = [
            (name, [items[i] for i in order])
            for (name, items), order in zip(labels.items(), orders, strict=True)
        ]
        turn = rng.permutation(5)
        arrays = [array[np.ix_(*orders)].transpose(turn) for array in (values, weights)]
        add_soltab(path, f"cal/{kind}7", kind, *arrays, **dict(axes[i] for i in turn))
    ours.jones[1, 2, 0, 1, 1, 0] = np.nan
    with SolutionFile(path) as file:
        found = [
            file.sample(time, labels["freq"], labels["ant"], labels["dir"])
            for time in labels["time"]
        ]
    assert_allclose(found, ours.jones, atol=1e-6)


def test_amplitude_and_phase_on_different_grids(path):
    rng = np.random.default_rng(0)
    slow, fast = np.array([15.0, 45]), np.arange(2.0, 60, 4)
    fine, coarse = 1e8 + np.arange(6) + 0.5, 1e8 + np.array([1.5, 4.5])
    amplitudes, phases = rng.uniform(1, 2, (2, 6, 1, 2)), rng.normal(size=(15, 2, 1))
    add_soltab(
        path, "s/a", "amplitude", amplitudes, time=slow, freq=fine, ant=["A"], pol=["XX", "YY"]
    )
    add_soltab(path, "s/p", "phase", phases, time=fast, freq=coarse, ant=["A"])
    with SolutionFile(path) as file:
        for time, freq in zip(rng.uniform(0, 60, 99), 1e8 + rng.uniform(0, 6, 99), strict=True):
            amplitude = amplitudes[abs(slow - time).argmin(), abs(fine - freq).argmin(), 0]
            phase = phases[abs(fast - time).argmin(), abs(coarse - freq).argmin(), 0]
            found = file.sample(time, [freq], ["A"], ["anywhere"])[0, 0, 0]
            assert_allclose(found, np.diag(amplitude) * np.exp(1j * phase), rtol=1e-6)


def test_a_lone_solution_far_away_is_used_with_one_warning(path, caplog):
    add_soltab(path, "s/p", "phase", [[0.0]], time=[5e9], ant=["A"])
    with SolutionFile(path) as file:
        file.sample(5e9 + 3600, [1e8], ["A"], None)
        assert not caplog.records
        for _ in range(2):
            assert_allclose(file.sample(4e9, [1e8], ["A"], None)[0, 0, 0], np.eye(2))
    assert len(caplog.records) == 1


@pytest.mark.parametrize("kind", ["tec", "clock", "rotation", "rotationmeasure", "phase"])
def test_no_soltab_is_ignored_unasked(path, kind):
    add_soltab(path, "sol000/phase000", "phase", [0.5], ant=["A"])
    add_soltab(path, "sol000/other", kind, [0.1], ant=["A"])
    with pytest.raises(SolutionsError, match=rf"other \({kind}\)"):
        read_solutions(path)
    assert f"other ({kind})" in "\n".join(describe(path))
    (copy,) = convert(path, path.with_name("copy.h5"), soltabs=["phase000"])
    with SolutionFile(copy) as file:
        found = file.sample(5e9, [1e8], ["A"], ["anywhere"])
    assert_allclose(found[0, 0, 0], np.exp(0.5j) * np.eye(2), rtol=1e-6)


def test_several_solsets_need_a_choice(path):
    add_soltab(path, "calibrator/gain", "amplitude", [2.0], ant=["A"])
    add_soltab(path, "target/gain", "amplitude", [3.0], ant=["A"])
    for solset in (None, "sol000"):
        with pytest.raises(SolutionsError, match="calibrator, target"):
            read_solutions(path, solset=solset)
    assert read_solutions(path, solset="target").jones.max() == 3


@pytest.mark.parametrize(
    ("shape", "axes", "why"),
    [
        ((2,), {"ant": ["A"]}, "2 entries along ant"),
        ((2,), {"ant": ["A", "A"]}, "repeats a name"),
        ((1, 2), {"ant": ["A"]}, "one name for each axis"),
        ((1, 2), {"ant": ["A"], "beam": [0, 1]}, "axis 'beam'"),
        ((1, 2), {"ant": ["A"], "pol": ["XX", "XY"]}, "polarisations XX, XY"),
        ((1, 4), {"ant": ["A"], "pol": ["XX", "XY", "YX", "YY"]}, "one amplitude and one phase"),
        ((1, 1), {"ant": ["A"], "time": [np.nan]}, "not finite"),
    ],
)
def test_malformed_soltabs(path, shape, axes, why):
    add_soltab(path, "s/p", "phase", np.zeros(shape), **axes)
    with pytest.raises(SolutionsError, match=why):
        read_solutions(path)
