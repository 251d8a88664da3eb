"""Observed data from seven telescopes: the fit must predict hidden samples as well as DP3's."""

from dataclasses import dataclass

import numpy as np
import pytest
from casacore import tables

import stochcal

pytestmark = pytest.mark.slow

HIDDEN_SHARE = 0.2
SLOTS = 10


@dataclass(frozen=True)
class Case:
    name: str
    band_channels: int = 4
    least_metres: float = 0  # shorter baselines see the Galaxy, which no model here has
    windows: int = 1  # later ones hold only noise
    dp3: float | None = None  # what DP3 6.6 left of the same samples, where a run takes too long

    def __str__(self):
        return f"{self.name}-{self.band_channels}"


CASES = [
    Case("atca_1934", dp3=0.000249),
    Case("atca_1934", band_channels=16),
    Case("sza_3c273", band_channels=1, windows=16, dp3=0.0187),
    Case("sza_3c273", windows=16),
    Case("hera19", dp3=0.79),
    Case("lofar_se607_xst", least_metres=15),
    Case("lofar_rs509_xst", least_metres=15),
    Case("eda2_sun", least_metres=6, dp3=0.0525),
    Case("tart_gnss", dp3=0.227),
]


class HoldOut:
    """Zeroes and flags some visibilities of an MS, so that a residual there is minus the model."""

    def __init__(self, path, case, seed):
        self.path, self.case = path, case
        with tables.table(str(path), readonly=False, ack=False) as ms:
            self.truth, self.weights = ms.getcol("DATA"), ms.getcol("WEIGHT_SPECTRUM")
            self.window = ms.getcol("DATA_DESC_ID")
            rows = (self.window < case.windows) & (ms.getcol("ANTENNA1") != ms.getcol("ANTENNA2"))
            rows &= np.linalg.norm(ms.getcol("UVW"), axis=1) >= case.least_metres
            valid = rows[:, None, None] & ~ms.getcol("FLAG") & (self.weights > 0)
            valid &= np.isfinite(self.truth) & (self.truth != 0)
            hidden = np.random.default_rng(seed).random((*valid.shape[:2], 1)) < HIDDEN_SHARE
            self.scored, self.flags = valid & hidden, ~valid | hidden
            self.shown = np.where(self.flags, 0, self.truth)
            ms.putcol("DATA", self.shown)
            ms.putcol("FLAG", self.flags)

    def power_left(self, residual):
        """The share of the hidden samples' power that is left once the model is subtracted."""
        left, given = (
            np.sum(self.weights * np.abs(values) ** 2, where=self.scored, dtype=float)
            for values in (self.truth + np.nan_to_num(residual), self.truth)
        )
        return left / given

    def stochcal(self, sky, **options):
        options = options or {"interval_slots": SLOTS, "band_channels": self.case.band_channels}
        self.summary = stochcal.calibrate(self.path, sky=sky, threads=1, **options)
        return self.power_left(column(self.path, "RESIDUAL_DATA"))

    def dp3(self, run, sky):
        """With DP3's default solver, and the gain type that stochcal takes by default."""
        full = self.truth.shape[2] == 4
        path = self.path if full else self._copy_for_dp3()
        run(
            *(f"msin={path}", "msout=.", "msout.datacolumn=PEER", "numthreads=1"),
            *("steps=[ddecal]", f"ddecal.sourcedb={sky}", "ddecal.h5parm=peer.h5"),
            *(f"ddecal.mode={'fulljones' if full else 'scalar'}", "ddecal.subtract=true"),
            *(f"ddecal.solint={SLOTS}", f"ddecal.nchan={self.case.band_channels}"),
        )
        residual = column(path, "PEER")
        if full:
            return self.power_left(residual)
        result = np.zeros_like(self.truth)
        for window, own in enumerate(np.split(residual, self.case.windows, axis=1)):
            result[self.window == window] = own[:, : result.shape[1], :1]
        return self.power_left(result)

    def _side_by_side(self, values, fill):
        """The windows as one, each padded to whole bands, with equal parallel hands."""
        channels = values.shape[1]
        padding = [(0, 0), (0, -channels % min(channels, self.case.band_channels)), (0, 0)]
        padded = np.pad(values, padding, constant_values=fill)
        joined = np.hstack([padded[self.window == index] for index in range(self.case.windows)])
        return np.repeat(joined, 4, axis=2)

    def _copy_for_dp3(self):
        """DP3 takes only one window of four correlations, at evenly spaced times."""
        path = self.path.with_name("peer.ms")
        columns = {
            "DATA": self._side_by_side(self.shown, 0) * np.complex64([1, 0, 0, 1]),
            "FLAG": self._side_by_side(self.flags, True),
            "WEIGHT_SPECTRUM": self._side_by_side(self.weights, 0),
        }
        columns["WEIGHT"] = columns["SIGMA"] = np.ones_like(columns["WEIGHT_SPECTRUM"][:, 0])
        with tables.table(str(self.path), ack=False) as ms, ms.query("DATA_DESC_ID == 0") as first:
            first.copy(str(path), deep=True).close()
        with tables.table(str(path), readonly=False, ack=False) as ms:
            for name, values in columns.items():
                replace_column(ms, name, values)
            times, slot = np.unique(ms.getcol("TIME"), return_inverse=True)
            ms.putcol("TIME", times[0] + slot * ms.getcell("INTERVAL", 0))
        with tables.table(str(path / "POLARIZATION"), readonly=False, ack=False) as table:
            table.putcell("NUM_CORR", 0, 4)
            replace_column(table, "CORR_TYPE", np.int32([[9, 10, 11, 12]]))
            replace_column(table, "CORR_PRODUCT", np.int32([[[0, 0], [0, 1], [1, 0], [1, 1]]]))
        with tables.table(str(path / "SPECTRAL_WINDOW"), readonly=False, ack=False) as table:
            # The one set with several windows has a source at the phase centre, which looks the
            # same at any frequency but for its flux, and the gains take that up.
            channels, width = columns["DATA"].shape[1], abs(table.getcell("CHAN_WIDTH", 0)[0])
            table.putcell("NUM_CHAN", 0, channels)
            lowest = table.getcell("CHAN_FREQ", 0)[0]
            table.putcell("CHAN_FREQ", 0, lowest + width * np.arange(channels))
            for name in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
                table.putcell(name, 0, np.full(channels, width))
        return path


def column(path, name):
    with tables.table(str(path), ack=False) as ms:
        return ms.getcol(name)


def replace_column(table, name, values):
    kind = table.coldatatype(name)
    table.removecols(name)
    table.addcols(tables.makearrcoldesc(name, 0, shape=values.shape[1:], valuetype=kind))
    table.putcol(name, values)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_hidden_samples_are_predicted_as_well_as_by_dp3(case, public_data, public_ms, dp3):
    held = HoldOut(public_ms(f"{case.name}.ms"), case, seed=1)
    sky = public_data / "real" / f"{case.name}.skymodel"
    ours, theirs = held.stochcal(sky), case.dp3 or held.dp3(dp3, sky)
    assert theirs < 0.9, "DP3 calibrated nothing, so the comparison is void"
    assert ours <= 1.1 * theirs


@pytest.mark.parametrize(("seed", "by_dp3"), [(2, 0.761), (3, 0.810)])
def test_a_few_stations_do_not_run_away_beside_interference(seed, by_dp3, public_data, public_ms):
    """DP3 had the file's own flags, which leave the zeros at the band's edges in."""
    held = HoldOut(public_ms("hera19.ms"), Case("hera19"), seed)
    assert held.stochcal(public_data / "real" / "hera19.skymodel") <= 1.1 * by_dp3


@pytest.mark.parametrize("seed", [1, 3, 10, 17])
def test_a_gain_for_each_channel_does_not_run_away_beside_interference(
    seed, public_data, public_ms
):
    """Three of HERA's channels hold nine tenths of the power, so the others are judged alone."""
    held = HoldOut(public_ms("hera19.ms"), Case("hera19"), seed)
    terms = ("diagonal:common:freq=1channel", "diagonal:freq=12.5MHz:smooth=both", "tec")
    assert held.stochcal(public_data / "real" / "hera19.skymodel", term=terms) < 0.8
    held.scored[:, np.argsort(-np.abs(held.truth).sum((0, 2)))[:12]] = False
    assert held.power_left(column(held.path, "RESIDUAL_DATA")) < 0.8


@pytest.mark.parametrize("seed", [1, 2])
def test_gains_that_run_away_in_dead_channels_are_not_subtracted(seed, public_data, public_ms):
    """HERA's band edges hold nothing but the last bit of the correlator."""
    held = HoldOut(public_ms("hera19.ms"), Case("hera19"), seed)
    held.stochcal(public_data / "real" / "hera19.skymodel")
    left, given = (
        np.sum(np.abs(values) ** 2, (0, 2), where=~held.flags).reshape(-1, 4).sum(1)
        for values in (column(held.path, "RESIDUAL_DATA"), held.shown)
    )
    assert (left <= 10 * given).all()


@pytest.mark.parametrize("seed", [1, 2])
def test_auto_keeps_the_default_under_a_sky_that_predicts_nothing(seed, public_data, public_ms):
    held = HoldOut(public_ms("tart_gnss.ms"), Case("tart_gnss"), seed)
    held.stochcal(public_data / "real" / "tart_gnss.skymodel", auto=True)
    assert held.summary.choice == "--interval-slots 10 --band-channels 4"


def test_every_observed_set_is_among_the_cases(public_data):
    found = {path.name.removesuffix(".ms.tar.gz") for path in public_data.glob("real/*.tar.gz")}
    assert found == {case.name for case in CASES}
