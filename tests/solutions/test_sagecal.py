import contextlib

import numpy as np
import pytest
from casacore.tables import table
from numpy.testing import assert_allclose, assert_array_equal

from stochcal.errors import SolutionsError
from stochcal.solutions.conversion.convert import convert
from stochcal.solutions.describe import describe
from stochcal.solutions.h5parm import SolutionFile, read_solutions, write_solutions
from stochcal.solutions.sagecal.reader import parse_sagecal, read_sagecal

# One station; 5 channels in 2 bands; 2 clusters, of 3 chunks and 1. Column c holds 10 c + row.
TEXT = "# title\n150 0.5 5 2 0.166667 1 2 4\n" + "".join(
    f"{row} {' '.join(str(10 * column + row) for column in range(8))}\n" for row in range(8)
)
LAYOUT = {"stations": ["A"], "start_time": 100, "directions": ["a", "b"], "chunks": [3, 1]}


@pytest.fixture
def text(tmp_path):
    path = tmp_path / "text.solutions"
    path.write_text(TEXT)
    return path


def test_sagecals_solutions_give_its_residual(public_data, public_ms, tmp_path):
    source = next(public_data.rglob("field.solutions"))
    with table(str(public_ms("reference.ms")), ack=False) as ms:
        names = ("TIME", "ANTENNA1", "ANTENNA2", "UVW", "DATA", "FIELD_RESIDUAL")
        times, p, q, uvw, data, expected = map(ms.getcol, names)
        freqs = ms.SPECTRAL_WINDOW.getcell("CHAN_FREQ", 0)
        stations = ms.ANTENNA.getcol("NAME")
        ra0, dec0 = ms.FIELD.getcell("PHASE_DIR", 0)[0]
    model = np.zeros((*data.shape[:2], 2), complex)
    for line in source.with_suffix(".lsm").read_text().splitlines():
        name, *numbers = line.split()
        numbers = np.array(numbers, dtype=float)
        ra, dec = np.radians(numbers[:6].reshape(2, 3) @ [1, 1 / 60, 1 / 3600] * [15, 1])
        east = np.cos(dec) * np.sin(ra - ra0)
        north = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)
        delay = uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1] / 299792458
        flux = numbers[6] * (freqs / numbers[-1]) ** numbers[10]
        model[..., int(name[1])] += flux * np.exp(2j * np.pi * np.outer(delay, freqs))
    h5 = tmp_path / "field.h5"
    layout = {"start_time": times[0] - 0.5, "slot_seconds": 1.0, "directions": ["1", "2"]}
    convert(source, h5, stations=stations, **layout)
    with SolutionFile(h5) as file:
        jones = np.array([file.sample(time, freqs, stations, ["1", "2"]) for time in times])
    rows = np.arange(len(times))
    sky = np.einsum("rck,rckab,rckdb->rcad", model, jones[rows, :, p], jones[rows, :, q].conj())
    error = np.linalg.norm(data - sky.reshape(data.shape) - expected) / np.linalg.norm(data)
    assert error < 2e-4
    (back,) = convert(h5, tmp_path / "back.solutions")
    assert_allclose(np.loadtxt(back, skiprows=3), np.loadtxt(source, skiprows=3), atol=1e-6)
    headers = [np.loadtxt(path, skiprows=2, max_rows=1) for path in (back, source)]
    assert_allclose(*headers, atol=1e-6)


def test_bands_and_chunks(text):
    solutions = read_sagecal(text, **LAYOUT, slot_seconds=1.0)
    assert_array_equal(solutions.axes.time_edges, [[100, 104], [104, 108], [108, 110]])
    assert_allclose(solutions.axes.freq_edges / 1e6, [[149.75, 150.05], [150.05, 150.25]])
    assert_array_equal(solutions.jones[0, 0, 0, 0], [[1j, 2 + 3j], [4 + 5j, 6 + 7j]])
    columns = solutions.jones[:, :, 0, :, 0, 0].real / 10
    assert_array_equal(columns, [[[0, 3], [4, 7]], [[1, 3], [5, 7]], [[2, 3], [6, 7]]])
    flipped = read_sagecal(text, **LAYOUT, descending=True)
    assert_allclose(flipped.axes.freq_edges / 1e6, [[149.75, 149.95], [149.95, 150.25]])
    assert_array_equal(flipped.jones, solutions.jones[:, ::-1])
    assert "2, in 4 chunks" in "\n".join(describe(text))


@pytest.mark.parametrize("descending", [False, True])
def test_text_survives_an_h5parm(text, tmp_path, descending):
    (h5,) = convert(text, tmp_path / "no-suffix", **LAYOUT, descending=descending)
    (back,) = convert(h5, tmp_path / "back", chunks=[3, 1], descending=descending)
    assert_allclose(np.loadtxt(back, skiprows=3), np.loadtxt(text, skiprows=2), atol=1e-5)
    assert_allclose(
        np.loadtxt(back, skiprows=2, max_rows=1), np.loadtxt(text, max_rows=1, skiprows=1)
    )
    with pytest.raises(SolutionsError, match=r"'a'.*changes within"):
        convert(h5, tmp_path / "lossy", chunks=[1, 3])
    assert not (tmp_path / "lossy").exists()


def test_subbands_get_a_file_each_in_the_order_asked(make_solutions, tmp_path, caplog):
    ours = make_solutions(freq_edges=1e8 + 1e6 * np.array([[0.0, 2], [2, 4], [10, 12]]))
    write_solutions(tmp_path / "a.h5", ours)
    order = {"stations": ["B", "absent", "A"], "directions": ["3C 196", "CasA"]}
    paths = convert(tmp_path / "a.h5", tmp_path / "a.txt", **order)
    assert [path.name for path in paths] == ["a.000.txt", "a.001.txt"]
    assert "gaps" in caplog.text and "nan" in caplog.text
    for path, bands in zip(paths, ([0, 1], [2]), strict=True):
        back = read_solutions(*convert(path, path.with_suffix(".h5"), start_time=0, **order))
        assert_allclose(back.axes.freq_edges, ours.axes.freq_edges[bands])
        assert_allclose(back.jones[:, :, [2, 0], ::-1], ours.jones[:, bands, :2], atol=1e-6)
        assert np.isnan(back.jones[:, :, 1]).all()


@pytest.mark.parametrize(
    ("content", "layout", "why"),
    [
        ("", {}, "not the header"),
        (TEXT.replace("0.5", "0,5"), {}, "line 2.*not the header"),
        (TEXT.replace(" 11 ", " 1,1 "), {}, "line 4.*1,1"),
        (TEXT.replace(" 11 ", " "), {}, "line 4.*7 values"),
        (TEXT.replace("\n3 ", "\n4 "), {}, "line 6.*counter 4"),
        (TEXT[: TEXT.index("\n7 ")], {}, "7 rows"),
        (TEXT, {"stations": ["A", "B"]}, "1 stations, but 2"),
        (TEXT, {"chunks": None}, "cluster file"),
        (TEXT, {"chunks": [4, 0]}, "positive"),
        (TEXT, {"start_time": None}, "Give the Measurement Set"),
    ],
)
def test_refusals(text, tmp_path, content, layout, why):
    text.write_text(content)
    with pytest.raises(SolutionsError, match=why):
        convert(text, tmp_path / "out.h5", **LAYOUT | layout)
    assert list(tmp_path.iterdir()) == [text]


def test_the_source_is_never_replaced(text):
    with pytest.raises(SolutionsError, match="being converted"):
        convert(text, text, **LAYOUT, overwrite=True)
    assert text.read_text() == TEXT


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_saved_on_windows(text, encoding):
    expected = parse_sagecal(text).jones
    text.write_bytes(TEXT.replace(" ", "\t").replace("\n", "\r\n\r\n").encode(encoding))
    assert_array_equal(parse_sagecal(text).jones, expected)


def test_mangled_text_is_read_whole_or_refused(text):
    rng = np.random.default_rng(0)
    for _ in range(300):
        at = rng.integers(len(TEXT))
        junk = rng.choice(["", "-", "nan", "e99", "0", " ", "\n", "#", "."])
        text.write_text(TEXT[:at] + junk + TEXT[at + rng.integers(3) :])
        with contextlib.suppress(SolutionsError):
            solutions = read_sagecal(text, **LAYOUT, slot_seconds=1.0)
            assert solutions.jones.shape == solutions.axes.shape
