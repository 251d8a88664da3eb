"""Small Measurement Sets of any layout, written with casacore alone."""

from dataclasses import dataclass, field

import numpy as np
from casacore import tables

from stochcal.config import DataSettings
from stochcal.ms.dataset import MeasurementSet

START = 5e9
LINEAR = (9, 10, 11, 12)


@dataclass
class Band:
    """One DATA_DESC_ID."""

    freq_hz: np.ndarray = field(default_factory=lambda: 150e6 + 1e5 * np.arange(8))
    corr_types: tuple = LINEAR
    width_hz: float = 1e5


def grid(slots=6, antennas=5, *, autos=False, bands=(0,), step=10.0):
    """Scalar columns of a regular, time-ordered set. `slots` is a count or the slot numbers."""
    antenna1, antenna2 = np.triu_indices(antennas, 0 if autos else 1)
    numbers = np.arange(slots) if np.isscalar(slots) else np.asarray(slots)
    time, band, pair = (
        axis.ravel() for axis in np.meshgrid(numbers, bands, range(len(antenna1)), indexing="ij")
    )
    return {
        "TIME": START + step * time,
        "ANTENNA1": antenna1[pair],
        "ANTENNA2": antenna2[pair],
        "DATA_DESC_ID": band,
        "FIELD_ID": np.zeros(len(time), int),
        "INTERVAL": np.full(len(time), step),
        "EXPOSURE": np.full(len(time), step),
    }


def take(rows, chosen):
    return {name: values[chosen] for name, values in rows.items()}


def join(*parts):
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def edit(path, subtable=""):
    return tables.table(str(path / subtable), readonly=False, ack=False)


def look(path, subtable=""):
    return tables.table(str(path / subtable), ack=False)


def add_column(table, name, value_type="complex", manager="TiledShapeStMan", ndim=2):
    """Add a column with undefined cells; with no `manager` it joins the standard one."""
    description = tables.makearrcoldesc(name, 0, ndim=ndim, valuetype=value_type)
    table.addcols(description, {"TYPE": manager, "NAME": f"own{name}"} if manager else {})


def build(path, rows=None, bands=None, *, fields=("target",), names=None, tiled=True):
    """Write a set with random cells. Spectral windows are stored in reverse of the `bands`."""
    rows = grid() if rows is None else rows
    bands = bands or [Band()]
    count = len(rows["TIME"])
    random = np.random.default_rng(1)
    with tables.default_ms(str(path)) as main:
        add_column(main, "DATA", manager="TiledShapeStMan" if tiled else None)
        add_column(main, "WEIGHT_SPECTRUM", "float", "TiledShapeStMan" if tiled else None)
        main.addrows(count)
        for name, values in rows.items():
            main.putcol(name, values)
        main.putcol("UVW", random.normal(0, 500, (count, 3)))
        main.putcol("FLAG_ROW", random.random(count) < 0.05)
        keys = rows["DATA_DESC_ID"]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        for start, length in zip(starts, np.diff(starts, append=count), strict=True):
            band = bands[keys[start]]
            shape = (length, len(band.freq_hz), len(band.corr_types))
            for name, values in {
                "DATA": random.normal(size=shape) + 1j * random.normal(size=shape),
                "FLAG": random.random(shape) < 0.1,
                "WEIGHT_SPECTRUM": random.random(shape),
                "WEIGHT": random.random(shape[::2]),
            }.items():
                main.putcol(name, values, int(start), int(length))
    antennas = max(rows["ANTENNA1"].max(), rows["ANTENNA2"].max()) + 1
    names = names or [f"S{number}" for number in range(antennas)]
    fill(path, "ANTENNA", NAME=names, POSITION=random.normal(0, 1e3, (len(names), 3)))
    fill(path, "FIELD", NAME=fields, PHASE_DIR=[np.array([[n, 0.5]]) for n in range(len(fields))])
    fill(path, "POLARIZATION", CORR_TYPE=[np.array(band.corr_types, "i4") for band in bands])
    fill(
        path,
        "SPECTRAL_WINDOW",
        CHAN_FREQ=[band.freq_hz for band in bands[::-1]],
        CHAN_WIDTH=[np.full(len(band.freq_hz), band.width_hz) for band in bands[::-1]],
    )
    ids = range(len(bands))
    fill(path, "DATA_DESCRIPTION", SPECTRAL_WINDOW_ID=ids[::-1], POLARIZATION_ID=ids)
    return path


def fill(path, subtable, **columns):
    """Give an empty subtable its rows."""
    with edit(path, subtable) as table:
        table.addrows(len(next(iter(columns.values()))))
        for name, cells in columns.items():
            for row, cell in enumerate(cells):
                table.putcell(name, row, cell)


def put(path, subtable="", **columns):
    with edit(path, subtable) as table:
        for name, values in columns.items():
            table.putcol(name, values)


def equip(path, positions, mounts="ALT-AZ", angles=0.0, offset=(0.0, 0.0), telescope="DISHES"):
    """Give a built set's antennas ITRF positions, mounts and feeds. Values broadcast."""
    count = len(positions)
    put(path, "ANTENNA", POSITION=positions, MOUNT=np.broadcast_to(mounts, count).tolist())
    fill(path, "OBSERVATION", TELESCOPE_NAME=[telescope])
    fill(
        path,
        "FEED",
        ANTENNA_ID=range(count),
        SPECTRAL_WINDOW_ID=[-1] * count,
        RECEPTOR_ANGLE=np.add.outer(np.broadcast_to(angles, count), [0, np.pi / 2]),
        BEAM_OFFSET=np.broadcast_to(offset, (count, 2, 2)).astype(float),
    )
    return path


def open_ms(path, *, writable=False, needs_data=True, **settings):
    return MeasurementSet(path, DataSettings(**settings), writable=writable, needs_data=needs_data)


def all_sheets(ms):
    return [
        row_block
        for window in range(len(ms.windows))
        for slot in ms.slots_of(window)
        for row_block in ms.row_blocks(window, slot)
    ]


def cells(path, column):
    """Every cell of a column, as a list."""
    with look(path) as table:
        return [table.getcell(column, row) for row in range(table.nrows())]


def same_cells(first, other):
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(first, other, strict=True))


def check_against_casacore(path, **settings):
    """Compare all that the row blocks hold with reads of single cells. Gives the set and them."""
    with open_ms(path, **settings) as ms:
        row_blocks = all_sheets(ms)
        read = [(ms.read(s, "DATA"), ms.read_weights(s), ms.read_flags(s)) for s in row_blocks]
    with look(path) as table, look(path, "SPECTRAL_WINDOW") as windows:
        with look(path, "DATA_DESCRIPTION") as links:
            window_of = links.getcol("SPECTRAL_WINDOW_ID")
        names = ("TIME", "ANTENNA1", "ANTENNA2", "UVW", "DATA_DESC_ID", "FIELD_ID", "FLAG_ROW")
        stored = {name: table.getcol(name) for name in names}
        for row_block, (data, weights, flags) in zip(row_blocks, read, strict=True):
            own = take(stored, row_block.rows)
            assert (np.diff(row_block.rows) > 0).all()
            assert np.array_equal(ms.antenna_ids[row_block.antenna1], own["ANTENNA1"])
            assert np.array_equal(ms.antenna_ids[row_block.antenna2], own["ANTENNA2"])
            assert len(
                set(map(frozenset, zip(row_block.antenna1, row_block.antenna2, strict=True)))
            ) == len(data)
            assert np.array_equal(row_block.uvw, own["UVW"], equal_nan=True)
            assert np.abs(own["TIME"] - row_block.time).max() < 0.61 * ms.slot_seconds
            assert set(own["FIELD_ID"]) == {ms.field_id}
            (key,) = set(own["DATA_DESC_ID"])
            assert np.array_equal(
                row_block.freq_hz, windows.getcell("CHAN_FREQ", int(window_of[key]))
            )
            for at, row in list(enumerate(row_block.rows.tolist()))[:: 1 + table.nrows() // 500]:
                assert np.array_equal(data[at], table.getcell("DATA", row), equal_nan=True)
                assert np.array_equal(flags[at], table.getcell("FLAG", row) | own["FLAG_ROW"][at])
                expected = np.atleast_2d(table.getcell(ms.weight_column, row))
                assert np.array_equal(weights[at], expected, equal_nan=True)
    rows = np.concatenate([row_block.rows for row_block in row_blocks])
    assert len(rows) == len(set(rows)) == ms.row_count
    for number, window in enumerate(ms.windows):
        slots = [row_block.slot for row_block in row_blocks if row_block.window == number]
        assert window.row_blocks_per_slot == np.bincount(slots).max()
    return ms, row_blocks
