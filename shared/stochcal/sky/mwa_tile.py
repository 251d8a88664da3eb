"""The beam of an MWA tile, from EveryBeam's embedded element model, in the frame of the sky."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from stochcal.arrays import C128, F64
from stochcal.errors import SettingsError
from stochcal.util.earth import horizon_axes, terrestrial_axes

_VARIABLE = "MWA_BEAM_FILE"  # as for hyperdrive
_DIPOLES = 16


class MwaTile:
    """The response that all tiles share. X is the east-west dipole.

    `load` is EveryBeam's `load_telescope` for the set, and `position` is (3,) ITRF metres.
    """

    def __init__(self, load: Callable[..., Any], position: F64) -> None:
        path = os.environ.get(_VARIABLE, "")
        self._tabulated_hz = _frequencies(path)
        self._model = load(coeff_path=path)
        self._horizon = horizon_axes(position[None])[0]

    def response(self, time: float, freq_hz: F64, ra: float, dec: float) -> C128:
        """(frequency, 2, 2) responses of X and Y to fields towards J2000 north and east."""
        east, north, towards = terrestrial_axes(time, ra, dec)
        eastward, northward, upward = self._horizon @ towards
        if upward <= 0:
            return np.zeros((len(freq_hz), 2, 2), np.complex128)
        # EveryBeam's columns are for fields towards a rising zenith angle and a rising azimuth.
        azimuth = np.arctan2(eastward, northward)
        along_azimuth = np.array([np.cos(azimuth), -np.sin(azimuth), 0]) @ self._horizon
        basis = np.array([np.cross(towards, along_azimuth), along_azimuth])
        # It takes the nearest frequency of the file, and reads the file anew at every call.
        nearest = np.abs(freq_hz[:, None] - self._tabulated_hz).argmin(axis=1)
        needed, places = np.unique(self._tabulated_hz[nearest], return_inverse=True)
        jones = [self._model.station_response(time, 0, hz, towards) for hz in needed.tolist()]
        return np.asarray(np.array(jones)[places] @ basis @ np.array([north, east]).T)


def _frequencies(path: str) -> F64:
    """(frequency,) those of a coefficient file in Hz. EveryBeam cannot say why one fails."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            names = set(file)
    except (OSError, ValueError):
        found = "cannot be read as HDF5" if Path(path).is_file() else "is no file"
    else:
        listed = [name[3:] for name in names if name.startswith("X1_") and name[3:].isdigit()]
        needed = {f"{p}{k + 1}_{hz}" for p in "XY" for k in range(_DIPOLES) for hz in listed}
        if listed and names >= {"modes", *needed}:
            return np.sort(np.array(listed, np.float64))
        found = "lacks the dipoles' coefficients"
    found = f"is {path}, which {found}" if path else "is not set"
    raise SettingsError(
        f"The MWA's beam needs its coefficient file, but {_VARIABLE} {found}. Set that environment "
        "variable to the path of mwa_full_embedded_element_pattern.h5, which the MWA publishes, "
        "wherever the Measurement Sets are read."
    )
