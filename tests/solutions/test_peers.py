"""Our H5parm in the hands of DP3, LoSoTo and WSClean."""

import os
import subprocess

import numpy as np
import pytest
from casacore.tables import table

import stochcal
from stochcal.solutions.h5parm import SolutionFile, read_solutions, write_solutions
from stochcal.terms.types import TYPES
from stochcal_cli.main import main
from support import soltabs

PATCHES = {"east": (0.004, 0.0), "west": (-0.004, 0.0), "north": (0.0, 0.004)}
WHOLE = {"slots": [0, 11], "channels": [0, 8]}
SHORT_ENDS = {"slots": [0, 4, 8], "channels": [0, 7, 8]}
RAGGED = {"slots": [0, 4, 5, 6], "channels": [0, 3, 4, 5, 8]}


class Observation:
    """The rows of a small MS, and solutions whose cells start at given slots and channels."""

    def __init__(self, path):
        self.path = path
        with table(str(path), ack=False) as ms:
            self.times, self.slot = np.unique(ms.getcol("TIME"), return_inverse=True)
            self.p, self.q = ms.getcol("ANTENNA1"), ms.getcol("ANTENNA2")
            self.step = ms.getcell("INTERVAL", 0)
        self.freqs = self.column("CHAN_FREQ", "SPECTRAL_WINDOW")[0]
        self.stations = tuple(self.column("NAME", "ANTENNA"))
        self.centre = self.column("PHASE_DIR", "FIELD")[0, 0]

    def column(self, name, subtable=""):
        with table(str(self.path / subtable), ack=False) as ms:
            return ms.getcol(name)

    def matrices(self, name):
        return self.column(name).reshape(len(self.p), -1, 2, 2)

    def solutions(self, make, gains, directions, slots, channels):
        starts = self.times[slots[:-1]] - self.step / 2
        width = self.freqs[1] - self.freqs[0]
        bounds = self.freqs[0] + (np.array(channels) - 0.5) * width
        solutions = make(
            gains,
            time_edges=np.column_stack([starts, starts + np.diff(slots) * self.step]),
            freq_edges=np.column_stack([bounds[:-1], bounds[1:]]),
            stations=self.stations,
            directions=tuple(directions),
            radec=self.centre + np.array([PATCHES[name] for name in directions]),
        )
        interval = np.searchsorted(slots, self.slot, side="right") - 1
        band = np.searchsorted(channels, np.arange(len(self.freqs)), side="right") - 1
        jones = solutions.jones[:, band].astype(complex)
        return solutions, jones[interval, :, self.p], jones[interval, :, self.q]


@pytest.fixture
def lofar(public_ms):
    path = public_ms("lofar_tNDPPP-generic.MS")
    with table(str(path), readonly=False, ack=False) as ms:
        ms.putcol("FLAG", np.zeros_like(ms.getcol("FLAG")))
    return Observation(path)


def hermitian(matrices):
    return matrices.conj().swapaxes(-1, -2)


def error(found, expected):
    return abs(found - expected).max() / abs(expected).max()


def applycal(prefix, gains, path):
    keys = ["correction=fulljones", "soltab=[amplitude000,phase000]"]
    if gains.endswith("phase"):
        keys = ["correction=phase000"]
    elif gains != "full":
        keys = ["steps=[a,p]", "a.correction=amplitude000", "p.correction=phase000"]
    return [f"{prefix}.{key}" for key in (f"parmdb={path}", *keys)]


@pytest.mark.parametrize(
    ("gains", "directions", "cells", "gap"),
    [
        ("full", ["west"], SHORT_ENDS, 0),
        ("full", PATCHES, RAGGED, 0),
        ("diagonal", ["west"], WHOLE, 0),
        ("diagonal", PATCHES, {"slots": [0, 3, 4, 6], "channels": [0, 3, 6, 8]}, 7),
        ("scalar", PATCHES, SHORT_ENDS, 0),
        ("diagonal-phase", PATCHES, RAGGED, 2),
        ("scalar-phase", ["west"], SHORT_ENDS, 0),
    ],
)
def test_dp3_corrects_as_numpy_does(
    dp3, lofar, make_solutions, tmp_path, gains, directions, cells, gap
):
    if gap:
        with table(str(lofar.path), readonly=False, ack=False) as ms:
            for name in ("TIME", "TIME_CENTROID"):
                ms.putcol(name, ms.getcol(name) + gap * lofar.step * (lofar.slot >= 4))
        lofar = Observation(lofar.path)
    solutions, left, right = lofar.solutions(make_solutions, gains, directions, **cells)
    solutions.jones[0, 0, 2] = np.nan
    write_solutions(tmp_path / "ours.h5", solutions)
    dp3(
        f"msin={lofar.path}",
        "msout=out.ms",
        "steps=[applycal]",
        "applycal.direction=[west]",
        *applycal("applycal", gains, "ours.h5"),
    )
    k = list(directions).index("west")
    inverse = np.linalg.inv
    expected = inverse(left[:, :, k]) @ lofar.matrices("DATA") @ hermitian(inverse(right[:, :, k]))
    out = Observation(tmp_path / "out.ms")
    kept = abs(out.times[out.slot, None] - lofar.times).min(axis=1) < 0.1  # DP3 fills gaps.
    lost = np.outer(
        (lofar.slot < cells["slots"][1]) & ((lofar.p == 2) | (lofar.q == 2)),
        np.arange(8) < cells["channels"][1],
    )
    np.testing.assert_array_equal(out.column("FLAG")[kept].all(axis=-1), lost)
    assert error(out.matrices("DATA")[kept][~lost], expected[~lost]) < 1e-5


@pytest.mark.parametrize(
    ("gains", "directions", "cells"),
    [("full", PATCHES, SHORT_ENDS), ("diagonal", PATCHES, RAGGED), ("full", ["west"], WHOLE)],
)
def test_dp3_predicts_as_numpy_does(dp3, lofar, make_solutions, tmp_path, gains, directions, cells):
    solutions, left, right = lofar.solutions(make_solutions, gains, directions, **cells)
    write_solutions(tmp_path / "ours.h5", solutions)
    lines = ["FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, V"]
    for name, (ra, dec) in zip(directions, solutions.axes.radec, strict=True):
        lines += [f", , {name}, {ra}rad, {dec}rad"]
        lines += [f"{name}1, POINT, {name}, {ra}rad, {dec}rad, 2, 0.3, 0.2, 0.1"]
    (tmp_path / "sky.txt").write_text("\n".join(lines) + "\n")
    steps, keys = [], []
    for name in directions:  # Each patch alone and uncorrupted, into a column of its own.
        steps += [name, f"{name}_out"]
        keys += [f"{name}.type=predict", f"{name}.sourcedb=sky.txt", f"{name}.sources=[{name}]"]
        keys += [f"{name}_out.type=msout", f"{name}_out.name={name}.ms"]
    for index, name in enumerate(directions):
        step = f"with_{name}"
        steps += [step]
        keys += [f"{step}.type=predict", f"{step}.sourcedb=sky.txt", f"{step}.sources=[{name}]"]
        keys += [f"{step}.operation={'add' if index else 'replace'}"]
        keys += applycal(f"{step}.applycal", gains, "ours.h5")
    dp3(f"msin={lofar.path}", "msout=out.ms", f"steps=[{','.join(steps)}]", *keys)
    expected = sum(
        left[:, :, k]
        @ Observation(tmp_path / f"{name}.ms").matrices("DATA")
        @ hermitian(right[:, :, k])
        for k, name in enumerate(directions)
    )
    assert error(Observation(tmp_path / "out.ms").matrices("DATA"), expected) < 1e-5


def chain_for(ms, kinds, directions=("east", "west"), common=(0, 2)):
    """A header for the MS, and terms whose cells differ. Some of them are `common`."""
    radec = ms.centre + np.array([PATCHES[name] for name in directions])
    own = soltabs.window(ms.times, ms.freqs, str(ms.path), centre=tuple(ms.centre))
    head, rng, drawn = (
        soltabs.header([own], ms.stations, directions, radec=radec),
        np.random.default_rng(0),
        [],
    )
    for index, kind in enumerate(kinds):
        channels = len(ms.freqs) if TYPES[kind].dispersive else (3, 1, len(ms.freqs))[index % 3]
        edges = soltabs.cells(ms.times, (4, 1, 99, 2)[index % 4]), soltabs.cells(ms.freqs, channels)
        drawn.append(soltabs.draw(rng, kind, head, *edges, common=index in common))
    return head, drawn


def chain_steps(step, path, kinds):
    """DP3's keys for the terms of one of our files, in their order."""
    with SolutionFile(path) as file:
        groups = [table.soltabs for table in file.terms]
    keys, names = [f"parmdb={path}", "direction=[west]"], []
    for kind, group in zip(kinds, groups, strict=True):
        names += group[:1] if kind == "full" else group
        if kind == "full":
            keys += [
                f"{names[-1]}.correction=fulljones",
                f"{names[-1]}.soltab=[{','.join(group)}]",
            ]
        else:
            keys += [f"{name}.correction={name}" for name in group]
    keys.append(f"steps=[{','.join(names)}]")
    return [f"{step}.type=applycal", *(f"{step}.{key}" for key in keys)]


@pytest.mark.slow
def test_dp3_corrects_as_apply_does_from_each_type_and_from_a_chain(dp3, lofar, tmp_path):
    """One run of DP3 undoes one file after another, and writes its data after each."""
    mixed = ["diagonal", "delay", "faraday", "full", "tec", "rotation", "amplitude"]
    steps, keys, column = [], [], "DATA"
    for index, kinds in enumerate([*([kind] for kind in TYPES), mixed]):
        common = (0, 2) if len(kinds) > 1 else ()
        path = soltabs.store(tmp_path / f"{index}.h5", *chain_for(lofar, kinds, common=common))
        options = {"output": "corrected-data", "correct_towards": "west", "data_column": column}
        stochcal.apply(lofar.path, solutions=path, output_column=(column := f"C{index}"), **options)
        steps += [f"s{index}", f"out{index}"]
        keys += [*chain_steps(f"s{index}", path, kinds), f"out{index}.type=msout"]
        keys.append(f"out{index}.name={index}.ms")
    dp3(f"msin={lofar.path}", "msout=out.ms", f"steps=[{','.join(steps)}]", *keys)
    for index in range(len(steps) // 2):
        theirs = Observation(tmp_path / f"{index}.ms").matrices("DATA")
        assert error(lofar.matrices(f"C{index}"), theirs) < 1e-5, index
    with SolutionFile(path) as file:
        backwards = [name for table in file.terms[::-1] for name in table.soltabs]
    stochcal.apply(lofar.path, solutions=path, soltab=backwards, output_column="BACK", **options)
    assert error(lofar.matrices("BACK"), theirs) > 0.1


def run(*command, cwd):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "Agg"}
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Warning: " not in done.stderr
    return done.stdout


def test_losoto_plots_and_edits(peer, make_solutions, tmp_path):
    solutions = make_solutions("diagonal", stations=("A", "B"), directions=("CasA",))
    solutions.jones[0, 0, 1] = np.nan
    solutions.provenance["settings"] = "rho = 1.0\n"
    solutions.trace.update(step=np.arange(3), primal=np.ones(3))
    write_solutions(tmp_path / "ours.h5", solutions)
    (tmp_path / "steps.parset").write_text(
        "ncpu = 1\n[plot]\noperation = PLOT\nsoltab = sol000/phase000\naxesInPlot = [time,freq]\n"
        "axisInTable = ant\npol = XX\nfigSize = [4,3]\nprefix = plots/\n"
        "[reset]\noperation = RESET\nsoltab = sol000/amplitude000\n"
    )
    run(peer("losoto"), "ours.h5", "steps.parset", cwd=tmp_path)
    (plot,) = (tmp_path / "plots").glob("*.png")
    assert "CasA" in plot.name and plot.stat().st_size > 2000
    edited = read_solutions(tmp_path / "ours.h5")
    good = np.isfinite(solutions.jones[..., 0, 0])
    expected = np.exp(1j * np.angle(solutions.jones[good][:, 0, 0]))
    np.testing.assert_allclose(edited.jones[good][:, 0, 0], expected, atol=1e-6)
    np.testing.assert_array_equal(edited.axes.freq_edges, solutions.axes.freq_edges)
    assert edited.provenance["settings"] == "rho = 1.0\n"


@pytest.mark.slow
def test_losoto_plots_every_type(peer, tmp_path):
    times, freqs = 5e9 + 10.0 * np.arange(4), 1.2e8 + 1e6 * np.arange(4)
    head, rng = (
        soltabs.header([soltabs.window(times, freqs)], 2, ["CasA"]),
        np.random.default_rng(0),
    )
    edges = soltabs.cells(times, 1), soltabs.cells(freqs, 4)
    kinds = ["scalar", "delay", "tec", "rotation", "faraday"]
    drawn = [soltabs.draw(rng, kind, head, *edges, common=kind == "delay") for kind in kinds]
    soltabs.store(tmp_path / "ours.h5", head, drawn)
    names = [name for kind in kinds for name in TYPES[kind].soltabs]
    steps = (
        f"[{name}]\noperation = PLOT\nsoltab = sol000/{name}000\naxesInPlot = [time]\n"
        f"axisInTable = ant\nfigSize = [4,3]\nprefix = plots/{name}_\n"
        for name in names
    )
    (tmp_path / "steps.parset").write_text("ncpu = 1\n" + "".join(steps))
    run(peer("losoto"), "ours.h5", "steps.parset", cwd=tmp_path)
    plots = [path for path in (tmp_path / "plots").glob("*.png") if path.stat().st_size > 2000]
    assert sorted(path.name.split("_")[0] for path in plots) == sorted(names)


def fits_image(path, size):
    raw = path.read_bytes()
    end = next(at for at in range(0, len(raw), 80) if raw[at : at + 80].rstrip() == b"END")
    start = (end // 2880 + 1) * 2880
    return np.frombuffer(raw, ">f4", size * size, start).reshape(size, size)


@pytest.mark.parametrize(
    ("gains", "names", "amplitudes"),
    [
        ("diagonal", "amplitude000,phase000", [2.0, 0.5]),
        ("diagonal-phase", "phase000", [1, 1]),
        ("chain", "amplitude000,phase000", [1, 1]),
    ],
)
def test_wsclean_images_with_facet_solutions(
    peer, public_ms, make_solutions, tmp_path, gains, names, amplitudes
):
    """A 1 Jy source in either facet, scrambled by that facet's gains, comes back as 1 Jy."""
    ms = Observation(public_ms("reference.ms"))
    cells = {"slots": [0, 3, 6], "channels": [0, 3, 4]}
    solutions, *_ = ms.solutions(
        make_solutions, gains.replace("chain", "diagonal"), ["east", "west"], **cells
    )
    rng = np.random.default_rng(1)
    turns = np.exp(2j * np.pi * rng.uniform(size=solutions.jones.shape[:4]))[..., None, None]
    solutions.jones[:] = turns * np.eye(2) * np.array(amplitudes)[:, None, None]
    per_slot = solutions.jones[[0, 0, 0, 1]][:, [0, 0, 0, 1]]
    left, right = per_slot[ms.slot, :, ms.p], per_slot[ms.slot, :, ms.q]
    if gains == "chain":
        head, drawn = chain_for(ms, ["delay", "tec", "scalar-phase"])
        chain = soltabs.store(tmp_path / "chain.h5", head, drawn)
        assert main(["convert", str(chain), str(tmp_path / "ours.h5")]) == 0
        per_slot = np.array([soltabs.multiplied(drawn, time, ms.freqs) for time in ms.times])
        left, right = per_slot[ms.slot, :, ms.p], per_slot[ms.slot, :, ms.q]
    else:
        write_solutions(tmp_path / "ours.h5", solutions)
    ra, dec = np.degrees(ms.centre)
    (tmp_path / "facets.reg").write_text(
        "fk5\n"
        + "".join(
            f"polygon({ra},{dec - 2},{ra + side},{dec - 2},{ra + side},{dec + 2},{ra},{dec + 2})\n"
            for side in (3, -3)
        )
    )
    u, _, w = np.moveaxis(ms.column("UVW")[:, None] * ms.freqs[:, None] / 299792458, -1, 0)
    size, scale = 64, np.radians(1 / 60)
    for k, offset in enumerate((12, -12)):
        east = offset * scale
        fringe = np.exp(2j * np.pi * (u * east + w * (np.sqrt(1 - east**2) - 1)))
        data = fringe[..., None, None] * (left[:, :, k] @ hermitian(right[:, :, k]))
        with table(str(ms.path), readonly=False, ack=False) as rows:
            rows.putcol("DATA", data.reshape(len(data), -1, 4))
        run(
            peer("wsclean"),
            *f"-j 1 -size {size} {size} -scale 1amin -weight natural -use-wgridder".split(),
            *["-facet-regions", "facets.reg", "-apply-facet-solutions", "ours.h5"],
            *[names, "-name", "sky", ms.path],
            cwd=tmp_path,
        )
        image = fits_image(tmp_path / "sky-image-pb.fits", size)
        assert image[size // 2, size // 2 - offset] == pytest.approx(1, abs=1e-4)
