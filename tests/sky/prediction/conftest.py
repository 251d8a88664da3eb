"""A small LOFAR observation to predict for, with stochcal and with DP3."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table

from stochcal.sky.predict.predictor import Predictor
from support.skies import predict_rows


@dataclass
class Observation:
    path: Path

    def column(self, name, subtable=""):
        with table(str(self.path / subtable), ack=False) as opened:
            return opened.getcol(name)

    @property
    def centre(self):
        return tuple(self.column("PHASE_DIR", "FIELD")[0, 0])

    @property
    def cross(self):
        return self.column("ANTENNA1") != self.column("ANTENNA2")

    def predict(self, sky, feeds="linear", **options):
        """The whole sky's visibilities, (row, channel, 4)."""
        rows = [self.column(name) for name in ("UVW", "ANTENNA1", "ANTENNA2", "TIME", "EXPOSURE")]
        band = [self.column(name, "SPECTRAL_WINDOW")[0] for name in ("CHAN_FREQ", "CHAN_WIDTH")]
        model = predict_rows(Predictor(sky, self.centre, feeds, **options), *rows, *band).sum(
            axis=0
        )
        return model.reshape(*model.shape[:2], 4)

    def mismatch(self, ours, theirs):
        """The largest difference on a cross-correlation, as a share of the largest value."""
        return np.abs(ours - theirs)[self.cross].max() / np.abs(theirs[self.cross]).max()


@pytest.fixture
def observation(public_ms):
    return lambda name: Observation(public_ms(name))


@pytest.fixture
def lofar(observation):
    return observation("lofar_tNDPPP-generic.MS")


@pytest.fixture
def reference(public_ms):
    """A column of DP3's published predictions for `lofar`."""
    return Observation(public_ms("tPredict.tab")).column


@pytest.fixture
def dp3_predict(dp3, tmp_path):
    """DP3's visibilities, (row, channel, 4), for an observation and a sky model's file."""

    def run(observed, model, *settings):
        out = tmp_path / "dp3.ms"
        dp3(
            f"msin={observed.path}",
            f"msout={out}",
            "msout.overwrite=true",
            "numthreads=1",
            "steps=[predict]",
            f"predict.sourcedb={model}",
            *(f"predict.{setting}" for setting in settings),
        )
        return Observation(out).column("DATA")

    return run
