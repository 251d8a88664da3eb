"""Where a field's visibilities are phased to, and which way their u and v point."""

from dataclasses import dataclass, replace

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.ms.metadata import frames
from stochcal.ms.metadata.feeds import PHASED_TO_BEAM, Receivers
from stochcal.ms.metadata.fields import Field
from stochcal.ms.tables.opening import reading
from stochcal.ms.tables.scan import Scan
from stochcal.util.earth import axes_at, on_earth, terrestrial_axes

_SAME_OFFSET = np.radians(1 / 3600)  # A beam offset under this is none.
_ANGLE_ERROR = 3e-4  # rad: what `terrestrial_axes` may be wrong by
_FIX_FIRST = "Shift it to a fixed position first, as with CASA's phaseshift or chgcentre."


@dataclass(frozen=True)
class PhaseCentre:
    """A field's phase centre."""

    direction: tuple[float, float]
    """Right ascension and declination, J2000 radians. Only nominal if there is an `obstacle`."""
    obstacle: str | None = None
    """Why no position on the sky can be predicted for this field, with the remedy."""
    shift: tuple[float, float] = (0.0, 0.0)
    """The l and m that the data were shifted to without a change of UVW."""
    uv_angle: float = 0.0
    """The position angle of the stored v axis from J2000 north, radians."""
    warning: str | None = None
    """What a user who predicts a sky model should know."""

    def turn(self, uvw: F64) -> F64:
        """(row, 3) stored coordinates, with v towards J2000 north."""
        if not self.uv_angle:
            return uvw
        sin, cos = np.sin(self.uv_angle), np.cos(self.uv_angle)
        u, v, w = uvw.T
        return np.column_stack([u * cos + v * sin, v * cos - u * sin, w])


def field_centre(field: Field) -> PhaseCentre:
    """The phase centre as the FIELD table gives it."""
    (ra, dec), frame = field.direction, field.frame
    subject, nominal = f"the phase centre of field {field}", (0.0, 0.0)
    if not frames.is_direction((ra, dec)):
        return PhaseCentre(
            nominal,
            f"PHASE_DIR of field {field} is ({ra}, {dec}), which is no direction in radians. "
            "Repair the FIELD table.",
        )
    if frame in (*frames.FIXED, *frames.OF_DATE):
        nominal = frames.to_j2000((ra, dec), frame if frame in frames.FIXED else "J2000")
    if field.motion:
        return PhaseCentre(nominal, f"{subject} moves, following {field.motion}. {_FIX_FIRST}")
    if frame not in frames.FIXED:
        return PhaseCentre(nominal, f"{subject} is in the {frame} frame, which moves. {_FIX_FIRST}")
    if not np.isfinite(field.shift).all():
        return PhaseCentre(
            nominal, "WSCLEAN_DL or WSCLEAN_DM is no number. Repair the FIELD table."
        )
    return PhaseCentre(nominal, shift=field.shift)


def with_beam_offset(centre: PhaseCentre, receivers: Receivers) -> PhaseCentre:
    """Allow for BEAM_OFFSET, which at ASKAP leads from the FIELD table to the phase centre."""
    offsets = receivers.beam_offsets
    size = float(np.hypot(*offsets.T).max(initial=0))
    if centre.obstacle or not size > _SAME_OFFSET:
        return centre
    stated = f"BEAM_OFFSET in the FEED table puts the beam {np.degrees(size):.3g} deg off"
    if receivers.telescope != PHASED_TO_BEAM:
        return replace(
            centre,
            warning=f"{stated} the dish's axis. The offset is not used: the model is phased to "
            "PHASE_DIR, and --beam is centred on the axis. If the data are phased to the beam, "
            "put its position in the FIELD table.",
        )
    if np.ptp(offsets, axis=0).max() > _SAME_OFFSET:
        return replace(
            centre,
            obstacle=f"{stated} the field's centre, and the offset differs between rows, which "
            "then have different phase centres. Split the set by beam (FEED1) and time.",
        )
    if set(receivers.mounts) != {"EQUATORIAL"}:
        return replace(
            centre,
            obstacle=f"{stated} the field's centre, and on mounts that are not equatorial that "
            "offset turns on the sky. Put the beam's position in the FIELD table and zero the "
            "offset, or use --model-column.",
        )
    west, north = offsets.mean(axis=0)
    east, _, outward = axes_at(centre.direction[0], centre.direction[1] + north)
    x, y, z = outward * np.cos(west) - east * np.sin(west)
    return replace(
        centre,
        direction=(float(np.arctan2(y, x)), float(np.arctan2(z, np.hypot(x, y)))),
        warning=f"{stated} the field's centre, so the phase centre was moved by that offset. Most "
        "imagers do not do this; fix_ms_dir, of the FixMS package, corrects the set for them all.",
    )


def with_uv_frame(
    centre: PhaseCentre, frame: str, scan: Scan, rows: Int, positions: F64
) -> PhaseCentre:
    """Find which north UVW refers to: that of its own label, of the field's `frame`, or J2000's.

    Writers often leave the label at ITRF or J2000 whatever they store. So where there is a choice,
    the `rows` of one slot are compared with the (antenna, 3) ITRF `positions`, and the label or
    else the field's frame decides only if that is inconclusive.
    """
    with reading(scan.path, "column UVW"):
        label = str(scan.table.getcolkeywords("UVW").get("MEASINFO", {}).get("Ref", "")).upper()
    named = [name for name in (label, frame, "J2000") if name in frames.FIXED]
    if centre.obstacle or set(named) <= set(frames.AS_J2000):
        return centre
    angles = np.array([frames.north_angle(centre.direction, given) for given in named])
    chosen = angles[0]
    if (measured := _measured_angle(centre.direction, scan, rows, positions)) is not None:
        # Half a turn is the other convention for the sign of a baseline.
        misses = np.abs(np.sin(angles - measured))
        if 4 * max(misses.min(), _ANGLE_ERROR) < misses[0]:
            chosen = angles[misses.argmin()]
    turned = replace(centre, uv_angle=float(chosen))
    along_u, along_v, _ = turned.turn(np.array([[*centre.shift, 0.0]]))[0].tolist()
    return replace(turned, shift=(along_u, along_v))


def _measured_angle(
    direction: tuple[float, float], scan: Scan, rows: Int, positions: F64
) -> float | None:
    """The position angle of the stored v axis; None if the antennas do not account for UVW."""
    times, antenna1, antenna2, uvw = scan.gather(("TIME", "ANTENNA1", "ANTENNA2", "UVW"), rows)
    usable = (
        np.isfinite(uvw).all(axis=1) & on_earth(positions)[antenna1] & on_earth(positions)[antenna2]
    )
    axes = terrestrial_axes(float(times.mean()), *direction)
    expected = (positions[antenna2] - positions[antenna1])[usable] @ axes.T @ [1, 1j, 0]
    stored = uvw[usable] @ [1, 1j, 0]
    overlap = np.vdot(expected, stored)
    agrees = abs(overlap) > 0.999 * np.linalg.norm(expected) * np.linalg.norm(stored)
    return float(np.angle(overlap)) if agrees else None
