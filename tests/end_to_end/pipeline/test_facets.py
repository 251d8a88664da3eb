"""`convert --regions`, judged by the fluxes in images that WSClean makes."""

import json
import subprocess
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import stochcal
from stochcal.solutions.inputs import Header
from support import ms_builder as builder
from support import soltabs
from support.pipeline import column, run

SIZE, PIXEL_DEG = 64, 1 / 60
SCATTERED = [(-14, 3), (12, 9), (5, -16)]
# A source of another facet leaves noise of 1 / √(2 × 2912 visibilities), or 0.013 Jy.
ONE_JANSKY = pytest.approx(1, abs=0.1)


class Field:
    """Sources of 1 Jy on an image's pixels. Places are (x, y), in pixels from the centre."""

    def __init__(self, observe, wsclean, ra_deg=123.4, dec_deg=48.0):
        where = {"ra_deg": ra_deg % 360, "dec_deg": dec_deg, "array_radius_km": 1.0}
        sizes = {"stations": 14, "channels": 4, "channel_khz": 200.0, "slot_seconds": 300.0}
        (self.ms,) = observe(**where, **sizes).ms
        self.folder, self.wsclean = self.ms.parent, wsclean
        self.centre = np.radians([ra_deg, dec_deg])
        builder.put(self.ms, "FIELD", PHASE_DIR=self.centre[None, None])
        self.wcs = WCS(naxis=2)
        self.wcs.wcs.ctype, self.wcs.wcs.crval = ["RA---SIN", "DEC--SIN"], [ra_deg % 360, dec_deg]
        self.wcs.wcs.cdelt, self.wcs.wcs.lonpole = [-PIXEL_DEG, PIXEL_DEG], 180
        self.times, self.slot = np.unique(column(self.ms, "TIME"), return_inverse=True)
        self.freqs = column(self.ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0]
        self.stations = tuple(column(self.ms, "NAME", "ANTENNA"))
        self.solutions, self.pair = self.folder / "in.h5", self.folder / "out.h5"
        self.regions = self.folder / "out.reg"

    def degrees(self, places):
        return self.wcs.wcs_pix2world(np.array(places, float), 1)

    def draw(self, places, kinds=("diagonal",)):
        """Terms towards each place that scramble a source anew in every slot and channel."""
        radec = np.radians(self.degrees(places))
        radec[:, 0] -= 2 * np.pi * (self.centre[0] < 0)
        window = soltabs.window(self.times, self.freqs, centre=tuple(self.centre))
        names = tuple(f"d{k}" for k in range(len(places)))
        self.header = Header(self.stations, np.ones((14, 3)), names, radec, "linear", (window,))
        rng, cells = (
            np.random.default_rng(0),
            [soltabs.cells(x, 1) for x in (self.times, self.freqs)],
        )
        self.chain = [soltabs.draw(rng, kind, self.header, *cells) for kind in kinds]
        last = self.chain[-1]
        turns = rng.uniform(-np.pi, np.pi, (*last.values.shape[:4], 1))
        if np.iscomplexobj(last.values):
            last.values *= np.exp(1j * turns)
        else:
            last.values = turns + 0.1 * last.values
        self.store()

    def store(self):
        soltabs.store(self.solutions, self.header, self.chain)

    def observe(self, sources):
        """Fill DATA. `sources` gives the direction of each place."""
        jones = np.array([soltabs.multiplied(self.chain, t, self.freqs) for t in self.times])
        left, right = (jones[self.slot, :, column(self.ms, f"ANTENNA{k}")] for k in (1, 2))
        uvw, data = column(self.ms, "UVW")[:, None] * self.freqs[:, None] / 299792458, 0
        for (x, y), k in sources.items():
            east, north = np.radians(PIXEL_DEG) * np.array([-x, y])
            fringe = np.exp(2j * np.pi * uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1])
            seen = left[:, :, k] @ right[:, :, k].conj().swapaxes(2, 3)
            data += fringe[..., None] * seen.reshape(*fringe.shape, 4)
        builder.put(self.ms, DATA=data)

    def polygons(self, *outlines, labels=()):
        lines = [f"polygon({','.join(map(str, self.degrees(o).ravel()))})" for o in outlines]
        for index, label in enumerate(labels):
            lines[index] += f" # text={{{label}}}"
        (self.folder / "own.reg").write_text("\n".join(["fk5", *lines]))
        return self.folder / "own.reg"

    def calibrate(self, places, *options):
        rows = [f"s{k}, POINT, {a}deg, {d}deg, 1" for k, (a, d) in enumerate(self.degrees(places))]
        sky = self.folder / "sky.txt"
        sky.write_text("\n".join(["FORMAT = Name, Type, Ra, Dec, I", *rows]))
        words = ["--sky", sky, "--solutions", self.solutions, "--solutions-only", "--overwrite"]
        run("calibrate", self.ms, *words, "--gains", "diagonal", *options)

    def convert(self, *options):
        """Gives the names of the directions, of which there is one at each facet's point."""
        words = ["--regions", self.regions, "--overwrite", *options]
        run("convert", self.solutions, self.pair, *words)
        lines = self.regions.read_text().splitlines()[2:]
        points = [line.removeprefix("point(")[:-1].split(",") for line in lines[1::2]]
        with h5py.File(self.pair) as file:
            sources = file["sol000/source"][:]
            for name in ("amplitude000", "phase000"):
                assert np.isfinite(file[f"sol000/{name}/val"]).all()
        np.testing.assert_allclose(np.degrees(sources["dir"]), np.array(points, float), atol=1e-9)
        return [name.decode()[1:-1] for name in sources["name"]]

    def fluxes(self, places, *options):
        words = f"-j 1 -size {SIZE} {SIZE} -scale {PIXEL_DEG}deg -weight natural -use-wgridder"
        words += " -facet-regions out.reg -apply-facet-solutions out.h5 amplitude000,phase000"
        command = [self.wsclean, *words.split(), "-no-small-inversion", *options, self.ms]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-500:] + done.stderr
        self.image = fits.getdata(self.folder / "wsclean-image-pb.fits").squeeze()
        assert np.isfinite(self.image).all()
        return [float(self.image[SIZE // 2 + y, SIZE // 2 + x]) for x, y in places]

    def check(self, sources, *options):
        assert self.fluxes(sources, *options) == [ONE_JANSKY] * len(sources)


@pytest.fixture
def make_field(observe, peer):
    return lambda *centre: Field(observe, peer("wsclean"), *centre)


@pytest.fixture
def field(make_field):
    return make_field()


def numbered(places):
    return {place: k for k, place in enumerate(places)}


def box(left, right, low=-40, high=40):
    return [(left, low), (right, low), (right, high), (left, high)]


@pytest.mark.parametrize(
    ("centre", "places", "kinds"),
    [
        ((123.4, 48), [(7, -3)], ["diagonal-phase"]),
        ((-147.2, 48), [(-14, 0), (14, 0)], ["scalar-phase"]),
        ((0, 30), [(-15, -15), (0, 0), (15, 15)], ["scalar"]),
        ((359.9, 0), [(-9, -9), (-9, 9), (9, -9), (9, 9)], ["diagonal"]),
        ((10, 89.9), SCATTERED, ["full"]),
        ((0, 90), SCATTERED, ["delay", "tec", "diagonal"]),
    ],
)
def test_each_voronoi_cell_takes_its_direction(make_field, capsys, centre, places, kinds):
    field = make_field(*centre)
    field.draw(places, kinds)
    corner = (-28, 25)  # The nearest direction's source is moved there.
    nearest = np.hypot(*np.subtract(places, corner).T).argmin()
    sources = numbered([*places[:nearest], corner, *places[nearest + 1 :]])
    field.observe(sources)
    assert field.convert() == list(field.header.directions)
    assert ("need WSClean 3.5" in capsys.readouterr().err) == ("full" in kinds)
    field.check(sources)
    assert (field.image != 0).all()


@pytest.mark.parametrize("kind", ["diagonal", "scalar-phase"])
def test_data_without_a_good_solution_are_left_out(field, capsys, kind):
    field.draw(SCATTERED, [kind])
    field.observe({SCATTERED[0]: 0})
    (term,) = field.chain
    term.values[:, :, 3] = term.values[2:5, :, 5, :, -1] = term.values[:, :, :, 2] = np.nan
    term.values = term.values[:, :, :12]
    field.header = replace(field.header, stations=field.stations[:12], positions=np.ones((12, 3)))
    field.store()
    run("convert", field.solutions, field.pair, "--ms", field.ms)
    warning = capsys.readouterr().err
    assert "becomes NaN" in warning and "a gain of 1" in warning
    assert np.isnan(stochcal.read_solutions(field.pair).jones[:, :, 3]).all()
    assert field.convert("--ms", field.ms) == ["d0", "d1"]
    assert field.fluxes(SCATTERED[:1]) == [pytest.approx(1, abs=2e-3)]


def test_another_tools_file(field, capsys):
    """It has phases alone, its axes in another order, and a source that was not solved."""
    field.draw(SCATTERED, ["scalar-phase"])
    field.observe(numbered(SCATTERED))
    field.solutions.unlink()
    names = [f"[{'patch,' * 30}{k}]".encode() for k in range(4)]
    axes = {"dir": names[:3], "ant": np.bytes_(field.stations), "freq": field.freqs}
    values = field.chain[0].values[..., 0].T
    soltabs.add_soltab(field.solutions, "s/p", "phase", values, **axes, time=field.times)
    places = [*(field.header.radec - [2 * np.pi, 0]), (1, 1)]
    with h5py.File(field.solutions, "a") as file:
        layout = [("name", "S200"), ("dir", "f4", 2)]
        file["s/source"] = np.array(list(zip(names, places, strict=True)), layout)
    run("convert", field.solutions, field.pair)
    assert "wrong direction" in capsys.readouterr().err
    assert len(field.convert()) == 3
    assert "Give --ms" in capsys.readouterr().err
    field.check(numbered(SCATTERED))


def test_facets_outside_the_image_are_left_out(field, capsys):
    field.draw([*SCATTERED, (90, 0), (0, 1200)])
    field.observe(numbered(SCATTERED))
    assert field.convert() == ["d0", "d1", "d2", "d3"]
    assert "left out: d4" in capsys.readouterr().err
    assert len(field.convert("--image-width", "30deg")) == 5
    assert field.convert("--image-width", "64arcmin") == ["d0", "d1", "d2"]
    field.check(numbered(SCATTERED))


def test_directions_at_one_position_need_labelled_polygons(field, refused):
    field.draw([(0, 0), (0, 0)])
    sources = {(-12, 0): 1, (12, 0): 0}
    field.observe(sources)
    words = ("convert", field.solutions, field.pair, "--regions", field.regions)
    assert "text={NAME}" in refused(*words)
    halves = box(-40, 0), box(0, 40)
    assert "text={NAME}" in refused(*words, "--facets", field.polygons(*halves))
    assert field.convert("--facets", field.polygons(*halves, labels=["d1", "d0"])) == ["d1", "d0"]
    field.check(sources)


def test_apply_warns_of_a_file_that_was_made_for_wsclean(field, capsys):
    field.draw(SCATTERED)
    direction = field.convert()[0]
    for path, warned in ((field.solutions, False), (field.pair, True)):
        capsys.readouterr()
        options = "--output", "corrected-data", "--correct-towards", direction, "--overwrite"
        run("apply", field.ms, "--solutions", path, *options)
        assert ("This file is for WSClean" in capsys.readouterr().err) == warned


def test_given_polygons_take_the_directions_that_lie_in_them(field, capsys):
    field.draw(SCATTERED)
    sources = numbered(SCATTERED)
    field.observe(sources)
    thirds = box(-40, -5), box(-5, 8), box(8, 40)
    assert field.convert("--facets", field.polygons(*thirds)) == ["d0", "d2", "d1"]
    field.check(sources)
    assert "gap" not in capsys.readouterr().err
    field.convert("--facets", field.polygons(box(-40, 3), box(8, 40)))
    assert "leave a gap near the phase centre" in capsys.readouterr().err
    assert field.convert("--facets", field.polygons(box(-40, 20), *thirds[1:])) == [
        "d0",
        "d1",
        "d2",
    ]
    assert "count the sky there twice" in capsys.readouterr().err
    field.check(sources)
    assert field.convert("--facets", field.polygons(box(-40, -5), box(8, 40))) == ["d0", "d1"]
    warnings = capsys.readouterr().err
    assert "no facet are left out: d2" in warnings and "No facet holds the phase centre" in warnings


@pytest.mark.parametrize("transport", ["embedded", pytest.param("grpc", marks=pytest.mark.slow)])
def test_the_facets_of_a_run_stay_with_its_solutions(field, capsys, transport):
    """One facet bends round another, two are merged, one is empty and one is not selected."""
    bent = [(-40, -40), (-5, -40), (-5, -8), (-25, -8), (-25, 8), (-5, 8), (-5, 40), (-40, 40)]
    outlines = bent, box(-25, -5, -8, 8), box(-5, 8), box(8, 40, 10), box(8, 40, -10, 10)
    own = field.polygons(*outlines, box(8, 40, -40, -10))
    sources = {(-14, 20): 0, (-14, -20): 0, (-16, 0): 1, (20, 22): 2, (20, -22): 2}
    field.draw(SCATTERED, ["scalar-phase"])
    field.chain[0].values[:] = field.chain[0].values[:1, :1]
    field.observe(sources)
    chosen = [word for name in ("facet_0", "facet_1", "east") for word in ("--direction", name)]
    options = ["--facets", own, "--merge", "east=facet_3+facet_5", "--transport", transport]
    field.calibrate([*sources, (22, 0)], *options, *chosen)
    solved = stochcal.read_solutions(field.solutions)
    run("inspect", field.solutions)
    assert "facets: recorded" in capsys.readouterr().out
    run("convert", field.solutions, field.pair)
    assert "3 direction(s) to the 6 facet(s)" in capsys.readouterr().err

    def check():
        assert field.convert() == [f"facet_{k}" for k in range(6)]
        jones = stochcal.read_solutions(field.pair).jones
        np.testing.assert_allclose(jones, solved.jones[:, :, :, [0, 1, 0, 2, 2, 2]], atol=1e-6)

    text = own.read_text()
    own.unlink()
    check()
    assert "not convex" in capsys.readouterr().err
    for place, direction in sources.items():  # Steady gains scramble others too little to mix them.
        field.observe({place: direction})
        assert field.fluxes([place]) == [pytest.approx(1, abs=0.01)]

    with h5py.File(field.solutions, "a") as file:  # As a release without the record wrote it.
        record = json.loads(file["sol000"].pop("stochcal_provenance")[:].tobytes())
        del record["facets"]
        file["sol000/stochcal_provenance"] = np.frombuffer(json.dumps(record).encode(), np.uint8)
    assert len(field.convert()) == 3
    assert "not there now" in capsys.readouterr().err
    own.write_text(text)
    check()


def test_a_slow_chain_loses_no_flux_on_its_coarser_grid(field):
    field.draw([(7, -3)], ["delay", "diagonal"])
    for term in field.chain:
        term.values[:] = term.values[:1, :1]
    field.chain[0].values *= 0.5
    field.chain[1].values[4:] *= np.exp(1j * np.arange(14))[:, None, None]
    field.store()
    field.observe({(7, -3): 0})
    field.convert()
    assert stochcal.read_solutions(field.pair).jones.shape[:2] == (2, 1)
    assert field.fluxes([(7, -3)]) == [pytest.approx(1, abs=2e-3)]


def test_misleading_names_and_lost_inputs_are_refused(field, refused):
    field.draw(SCATTERED)
    source, folder = ("convert", field.solutions), field.folder
    assert "--regions OUT.reg" in refused(*source, field.regions)
    assert "named like a FITS file" in refused(*source, folder / "gains.FITS")
    assert "End it in .h5" in refused(*source, folder / "a.txt", "--regions", field.regions)
    assert "add --regions" in refused(*source, field.pair, "--image-width", "1deg")
    own = field.polygons(box(-40, 40))
    pair = (*source, field.pair, "--facets", own, "--regions")
    assert "input --facets" in refused(*pair, own, "--overwrite")
    assert "End it in .reg" in refused(*pair, field.solutions, "--overwrite")
    assert "no folder" in refused(*pair, folder / "absent/out.reg")
    field.chain[0].values[..., 1] = np.nan
    field.store()
    assert "image would be empty" in refused(*pair, field.regions)
