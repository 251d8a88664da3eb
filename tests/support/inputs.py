"""A simulated observation in memory, to be rearranged, stored and calibrated by the command."""

import io
import warnings
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace

import numpy as np

import stochcal
from stochcal.simulate import Scenario, simulate
from stochcal_cli.main import main
from support import ms_builder as builder
from support.pipeline import column, digest

INDEX = ("TIME", "ANTENNA1", "ANTENNA2", "INTERVAL", "EXPOSURE")
CODES = {"linear": (9, 10, 11, 12), "circular": (5, 6, 7, 8)}


@dataclass
class Part:
    """The rows of one DATA_DESC_ID. SIGNAL is the truth, which no run is told of."""

    rows: dict
    freq_hz: np.ndarray
    corr_types: tuple
    width_hz: float

    def __getitem__(self, name):
        return self.rows[name]

    def take(self, chosen=...):
        rows = {name: values[chosen].copy() for name, values in self.rows.items()}
        return replace(self, rows=rows)

    def put(self, **columns):
        return replace(self, rows=self.take().rows | columns)

    def cubes(self, change, **fields):
        changed = {name: change(part).copy() for name, part in self.rows.items() if part.ndim == 3}
        return replace(self.put(**changed), **fields)

    def channels(self, chosen):
        return self.cubes(lambda cube: cube[:, chosen], freq_hz=self.freq_hz[chosen])

    def correlations(self, *places):
        kinds = tuple(self.corr_types[place] for place in places)
        return self.cubes(lambda cube: cube[..., places], corr_types=kinds)

    def touching(self, antenna):
        return (self["ANTENNA1"] == antenna) | (self["ANTENNA2"] == antenna)

    @property
    def slot(self):
        return np.unique(self["TIME"], return_inverse=True)[1]


def observe(folder, **changes):
    """The sky file and a part for each subband: 10 stations, 10 slots, 8 channels and 1% noise."""
    centre = {"ra_deg": 0, "dec_deg": np.degrees(0.5), "field_deg": 3.0}  # the builder's
    sizes = {"stations": 10, "gain_change": 0, "gain_spectrum": 0.05}
    scenario = Scenario(preset="micro", **centre | sizes | changes)
    observation, parts = simulate(scenario, folder), []
    for subband, ms in enumerate(observation.ms):
        rows = {name: column(ms, name) for name in (*INDEX, "UVW", "DATA", "FLAG")}
        count = len(rows["TIME"])
        rows |= {
            "SIGNAL": observation.truth.signal(subband),
            "WEIGHT_SPECTRUM": np.ones(rows["DATA"].shape, np.float32),
            "WEIGHT": np.ones((count, 4), np.float32),
            "FLAG_ROW": np.zeros(count, bool),
            "FIELD_ID": np.zeros(count, int),
        }
        freq_hz = column(ms, "CHAN_FREQ", "SPECTRAL_WINDOW")[0]
        parts.append(Part(rows, freq_hz, CODES[scenario.feeds], scenario.channel_khz * 1e3))
    return observation.sky, parts


def store(path, *parts, **options):
    """Write parts, one after another, as a Measurement Set."""
    index = [
        {name: part[name] for name in (*INDEX, "FIELD_ID")}
        | {"DATA_DESC_ID": np.full(len(part["TIME"]), key)}
        for key, part in enumerate(parts)
    ]
    bands = [builder.Band(part.freq_hz, part.corr_types, part.width_hz) for part in parts]
    builder.build(path, builder.join(*index), bands, **options)
    with builder.edit(path) as table:
        first = 0
        for part in parts:
            for name, values in part.rows.items():
                if name not in table.colnames():
                    builder.add_column(
                        table, name, "complex" if values.dtype.kind == "c" else "float"
                    )
                table.putcol(name, values, first, len(values))
            first += len(part["TIME"])
    return path


def stored(path, name="RESIDUAL_DATA"):
    """A column's values for each DATA_DESC_ID."""
    with builder.look(path) as table:
        return [part.getcol(name) for part in table.iter("DATA_DESC_ID")]


def command(*words):
    """The exit status and all that was printed. A numerical warning is an error."""
    with redirect_stdout(io.StringIO()) as text, redirect_stderr(text), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        return main([str(word) for word in words]), text.getvalue()


def refusal(folder, *words):
    """The message of a command that must be refused and change nothing in `folder`."""
    before = digest(folder)
    status, text = command(*words)
    assert status == 2, text
    assert digest(folder) == before
    return text


@dataclass
class Result:
    text: str
    residuals: list  # for each DATA_DESC_ID of each set
    solutions: stochcal.Solutions

    @property
    def residual(self):
        (only,) = self.residuals
        return only

    @property
    def bad(self):
        """(time, band, station, direction)"""
        return np.isnan(self.solutions.jones).any((-1, -2))


def calibrate(sets, *options):
    """Calibrate sets, which must work and leave their inputs as they were."""

    def inputs():
        names = ("DATA", "FLAG", "FLAG_ROW", "WEIGHT")
        return [cells.tobytes() for ms in sets for name in names for cells in stored(ms, name)]

    before, file = inputs(), sets[0].with_suffix(".h5")
    status, text = command("calibrate", *sets, "--solutions", file, *options)
    assert status == 0, text
    assert inputs() == before
    return Result(
        text, [cells for ms in sets for cells in stored(ms)], stochcal.read_solutions(file)
    )


def error(part, residual, where=...):
    """The RMS of what was subtracted less the true signal, over that of the signal."""
    wrong = part["DATA"][where] - residual[where] - part["SIGNAL"][where]
    return np.linalg.norm(wrong) / np.linalg.norm(part["SIGNAL"][where])
