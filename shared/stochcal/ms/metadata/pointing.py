"""Whether the dishes pointed where the FIELD table says."""

from contextlib import suppress

import numpy as np

from stochcal.errors import MeasurementSetError
from stochcal.ms.metadata import frames
from stochcal.ms.metadata.selection import Selection
from stochcal.ms.tables.opening import subtable
from stochcal.util.earth import axes_at, horizon_axes, on_earth, terrestrial_axes

_SAMPLES = 512  # rows of POINTING, which can have millions
_PLACEHOLDER = 0.5  # rad; no dish sees a field this far off, and some writers fill in the pole


def pointing_error(selection: Selection) -> float:
    """The usual angle in radians between POINTING and the field's DELAY_DIR; 0 if unknown."""
    scan, slots, errors = selection.scan, selection.slots, []
    with suppress(MeasurementSetError):
        with subtable(scan.path, scan.table, "FIELD") as table:
            stated = frames.read_direction(table, "DELAY_DIR", selection.field.id)
        if stated.frame not in frames.FIXED or not frames.is_direction(stated.angles):
            return 0.0
        centre = frames.to_j2000(stated.angles, stated.frame)
        stations = {row: at for at, row in enumerate(selection.antenna_ids.tolist())}
        with subtable(scan.path, scan.table, "POINTING") as table:
            for row in range(0, table.nrows(), 1 + table.nrows() // _SAMPLES):
                time, length = table.getcell("TIME", row), table.getcell("INTERVAL", row)
                station = stations.get(table.getcell("ANTENNA_ID", row))
                if station is None or 2 * np.abs(slots.times - time).min() > length + slots.seconds:
                    continue
                angles, frame, _ = frames.read_direction(table, "DIRECTION", row)
                position = selection.positions[station : station + 1]
                if frame in frames.FIXED and frames.is_direction(angles):
                    towards = axes_at(*centre) @ axes_at(*frames.to_j2000(angles, frame))[2]
                elif frame == "AZELGEO" and on_earth(position).all():
                    north, east, up = axes_at(*angles)[2]
                    pointed = np.array([east, north, up]) @ horizon_axes(position)[0]
                    towards = terrestrial_axes(time, *centre) @ pointed
                else:
                    continue
                errors.append(np.arctan2(np.hypot(*towards[:2]), towards[2]))
    credible = [error for error in errors if error < _PLACEHOLDER]
    return float(np.median(credible)) if credible else 0.0
