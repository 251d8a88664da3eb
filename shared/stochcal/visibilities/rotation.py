"""The rotation of a window's feeds, from a set's mounts and receptor angles."""

import numpy as np

from stochcal.config import Product
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.ms.dataset import MeasurementSet
from stochcal.ms.layout import Window
from stochcal.ms.reading.meaning import POLARISATION_FRAME
from stochcal.sky.predict.feed_rotation import MOUNTS, FeedRotation
from stochcal.util.earth import on_earth
from stochcal.visibilities.source import VisibilitySource


def feed_rotation(ms: VisibilitySource, window: int) -> FeedRotation | None:
    """The rotation for `--parallactic-angle`; None for Stokes I, which it does not change."""
    if not isinstance(ms, MeasurementSet):
        raise SettingsError("parallactic_angle needs the mounts and feeds of a Measurement Set.")
    if (feeds := ms.windows[window].feeds) == "stokes":
        return None
    if why := why_unknown(ms, window):
        raise MeasurementSetError(f"{ms.path}: --parallactic-angle cannot be used: {why}")
    angles = ms.receptor_angles(window)
    return FeedRotation(ms.positions, ms.receivers.mounts, angles, ms.phase_centre, feeds)


def frame_of(ms: VisibilitySource, column: str) -> str | None:
    """'sky' or 'feed' if --parallactic-angle put a column in that frame."""
    return ms.polarisation_frame(column) if isinstance(ms, MeasurementSet) else None


def frame_keywords(
    ms: VisibilitySource, product: Product, data_column: str, turned: bool
) -> dict[str, str]:
    """The keyword for an output, which is made with --parallactic-angle if `turned`."""
    if product == "model":
        return {POLARISATION_FRAME: "feed"} if turned else {}
    turned_back = turned and product.startswith("corrected") and all(map(turnable, ms.windows))
    return {POLARISATION_FRAME: "sky"} if turned_back or frame_of(ms, data_column) == "sky" else {}


def turnable(spectrum: Window) -> bool:
    """Whether a window holds every correlation that a rotation mixes into the ones it holds."""
    diagonal = spectrum.feeds != "linear" and set(spectrum.products) <= {0, 3}
    return diagonal or len(spectrum.products) == 4


def why_unknown(ms: MeasurementSet, window: int) -> str | None:
    """Why the angles of a window's feeds cannot be worked out, with the remedy, if they cannot."""
    receivers = ms.receivers
    if ms.centre.obstacle:
        return ms.centre.obstacle
    if receivers.dipole_array:
        return (
            f"{receivers.telescope} has dipoles that are fixed to the ground. Use --beam full, "
            "whose element beam includes their rotation."
        )
    ambiguous, placed = np.isnan(ms.receptor_angles(window)), on_earth(ms.positions)
    for at, (name, mount) in enumerate(zip(ms.stations, receivers.mounts, strict=True)):
        if mount not in MOUNTS:
            return f"MOUNT of station {name} is {mount!r}. Set it to one of {', '.join(MOUNTS)}."
        if mount != "EQUATORIAL" and not placed[at]:
            return f"POSITION of station {name} is not on the Earth. Give it in ITRF metres."
        if ambiguous[at]:
            return (
                f"FEED gives station {name} several values of RECEPTOR_ANGLE. Split the set by "
                "feed and time."
            )
    return None
