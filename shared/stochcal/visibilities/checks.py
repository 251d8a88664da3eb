"""Refusing, or warning of, metadata that change what a run's result means.

Each check is made only for the settings under which it matters.
"""

import numpy as np

from stochcal.arrays import LIGHT_SPEED
from stochcal.config import ApplySettings, Settings
from stochcal.errors import MeasurementSetError
from stochcal.ms.dataset import MeasurementSet
from stochcal.planning.arguments import model_positions
from stochcal.planning.warnings import mixed_stokes
from stochcal.sky.model import Direction, Sky
from stochcal.sky.spectra import polarised, present
from stochcal.visibilities.horizon import horizon_warnings
from stochcal.visibilities.rotation import feed_rotation, turnable, why_unknown
from stochcal.visibilities.source import VisibilitySource

_POLARISED = 1e-4  # of a column's amplitude
_UNLIKE_FEEDS = 0.1  # rad between two stations' feeds, which moves a tenth of Stokes I to XY
_STATION_M = 30.0  # a usual diameter; DISH_DIAMETER is often unset for dipole arrays
_TILE_M, _SKA_DISH_M = 4.4, 15.0
_WIDE = 0.25  # of a beam's width, at which its centre's power has fallen by a sixth
_MISPOINTED = np.radians(3 / 60)  # above refraction, and the error of `util.earth`


def check_metadata(
    ms: VisibilitySource, settings: Settings | ApplySettings, sky: Sky | None
) -> list[str]:
    """Refuse an MS that the run would misread, and give the warnings for it, without its name.

    `sky` is the sky model if the run predicts one.
    """
    if not isinstance(ms, MeasurementSet):
        return []
    solving = isinstance(settings, Settings)
    sky = sky if sky is not None and sky.directions else None
    warnings = list(ms.warnings)
    if solving or settings.output.startswith("corrected"):
        warnings += ms.weight_warnings()
    if sky is not None:
        ms.require_fixed_centre()
        warnings += filter(None, [ms.beam_offset_warning()])
        if settings.beam != "none":
            warnings += _pointing(ms) + _wide_directions(ms, sky, settings.beam)
            if applied := ms.applied_beam(settings.data_column):
                ms.notes.append(
                    f"{settings.data_column} was corrected for the {applied.mode} beam, so --beam "
                    "is taken relative to that."
                )
        if settings.beam in ("full", "element"):
            warnings += _mixed_under_beam(ms, settings, sky)
        else:
            warnings += _east_west_dipoles(ms, sky)
    columns = settings.model_column if solving or settings.output != "corrected-data" else ()
    for column in columns:
        ms.require_column(column)
    if solving and columns and ms.centre.obstacle and not settings.model_position:
        ms.notes.append(
            "The phase centre is not fixed, so a model column's position in the solutions has no "
            "meaning; --model-position gives one."
        )
    if solving:
        placed = [Direction(name, *place) for name, place in model_positions(settings).items()]
        warnings += horizon_warnings(ms, [*(sky.directions if sky else ()), *placed])
    if settings.parallactic_angle:
        warnings += _with_rotation(ms, settings)
    elif (sky is not None or columns) and ms.polarisation_frame(settings.data_column) != "sky":
        warnings += _without_rotation(ms, settings, sky, columns)
    return list(dict.fromkeys(warnings))


def is_polarised(ms: VisibilitySource, column: str, *, linearly: bool = False) -> bool:
    """Whether a model column has Stokes Q or U, or unless `linearly` V, judged by a few slots."""
    for window, spectrum in enumerate(ms.windows):
        slots = ms.slots_of(window)
        parallel = np.isin(spectrum.products, (0, 3))
        for slot in {int(slots[0]), int(slots[len(slots) // 2]), int(slots[-1])}:
            for row_block in ms.row_blocks(window, slot):
                middle = len(row_block.freq_hz) // 2
                values = ms.read(row_block, column, slice(middle, middle + 1))
                values = np.nan_to_num(values, posinf=0, neginf=0)
                rest = values - values[..., parallel].mean(-1, keepdims=True) * parallel
                if linearly and spectrum.feeds == "circular":
                    rest[..., parallel] = 0
                elif linearly:
                    rest[..., ~parallel] = rest[..., ~parallel].sum(-1, keepdims=True) / 2
                if np.abs(rest).max() > _POLARISED * np.abs(values).max():
                    return True
    return False


def _pointing(ms: MeasurementSet) -> list[str]:
    if ms.receivers.dipole_array or (error := ms.pointing_error()) < _MISPOINTED:
        return []
    return [
        f"The POINTING table has the dishes {np.degrees(error):.3g} deg from the field's "
        "DELAY_DIR, on which --beam is centred. If POINTING is right, put its direction in "
        "DELAY_DIR and REFERENCE_DIR, or use apparent fluxes and no --beam."
    ]


def _wide_directions(ms: MeasurementSet, sky: Sky, beam: str) -> list[str]:
    """Warn of a direction whose flux lies over much of the beam, which is evaluated only once."""
    ra, dec = sky.components.radec.T
    ra0, dec0 = np.array([(direction.ra, direction.dec) for direction in sky.directions])[
        sky.membership
    ].T
    cosine = np.sin(dec) * np.sin(dec0) + np.cos(dec) * np.cos(dec0) * np.cos(ra - ra0)
    flux = np.abs(sky.components.stokes[:, 0]) + 1e-30
    moments = [
        np.bincount(sky.membership, flux * np.arccos(cosine.clip(-1, 1)) ** n) for n in (0, 2)
    ]
    radii = np.sqrt(moments[1] / moments[0])
    highest = max(float(window.freq_hz.max()) for window in ms.windows)
    diameter = _SKA_DISH_M if ms.receivers.ska_mid else _STATION_M
    diameter = _TILE_M if ms.receivers.telescope == "MWA" else diameter
    width = 1.0 if beam == "element" else LIGHT_SPEED / highest / diameter
    if radii.max() < _WIDE * width:
        return []
    return [
        f"--beam is evaluated once for each direction, but the flux of "
        f"{sky.directions[radii.argmax()].name} lies {np.degrees(radii.max()):.2g} deg (RMS) from "
        "its position. Use smaller directions, as with --auto-directions, or apparent fluxes."
    ]


def _mixed_under_beam(
    ms: MeasurementSet, settings: Settings | ApplySettings, sky: Sky
) -> list[str]:
    """`mixed_stokes` for a sky under a beam, all of which a plan takes for polarised."""
    if not isinstance(settings, Settings) or any(len(w.products) < 4 for w in ms.windows):
        return []
    names = [direction.name for direction in sky.directions]
    own = dict(zip(names, polarised(sky).tolist(), strict=True))
    return mixed_stokes(settings, settings, settings.gains or "full", own)


def _east_west_dipoles(ms: MeasurementSet, sky: Sky) -> list[str]:
    linear = any(window.feeds == "linear" for window in ms.windows)
    if ms.receivers.telescope != "MWA" or not linear or not present(sky.components)[:, 1::2].any():
        return []
    return [
        "The sky model is polarised, and is predicted with X north-south, but the MWA's X dipoles "
        "lie east-west, so Stokes Q and V have the other sign in its data. Give --beam full, which "
        "allows for that, or change the signs of Q and V in the model."
    ]


def _with_rotation(ms: MeasurementSet, settings: Settings | ApplySettings) -> list[str]:
    if ms.receivers.fixms:
        raise MeasurementSetError(
            f"{ms.path}: FixMS has already corrected the set for the angle of its feeds, since "
            "FEED has the column INSTRUMENT_RECEPTOR_ANGLE. Give --no-parallactic-angle, and use "
            "the column that FixMS wrote, which by default is CORRECTED_DATA."
        )
    if settings.output != "model" and ms.polarisation_frame(settings.data_column) == "sky":
        raise MeasurementSetError(
            f"{ms.path}: {settings.data_column} has already been corrected for the parallactic "
            "angle. Give --no-parallactic-angle, or another --data-column."
        )
    for window in range(len(ms.windows)):
        feed_rotation(ms, window)
    if not settings.output.startswith("corrected") or all(map(turnable, ms.windows)):
        return []
    return [
        "The corrected output stays in the frame of the feeds, since turning it back by the "
        "parallactic angle needs all four correlations. Use it for Stokes I alone."
    ]


def _without_rotation(
    ms: MeasurementSet,
    settings: Settings | ApplySettings,
    sky: Sky | None,
    columns: tuple[str, ...],
) -> list[str]:
    """Warn if feeds turn against a polarised model, or against each other."""
    crossed = [
        window
        for window, own in enumerate(ms.windows)
        if own.feeds == "linear" or {1, 2} & set(own.products)
    ]
    if not crossed or ms.receivers.dipole_array:
        return []
    linearly = sky is not None and present(sky.components)[:, 1:3].any()
    if ms.receivers.fixms:
        if not (linearly and settings.output != "model" and ms.left_by_fixms(settings.data_column)):
            return []
        return [
            f"The sky model is linearly polarised, and FixMS usually leaves {settings.data_column} "
            "in the frame of the feeds. If so, name the column that it wrote with --data-column."
        ]
    linear = [window for window in crossed if ms.windows[window].feeds == "linear"]
    separations = np.array([ms.receptor_separations(window) for window in linear])
    unusual = (np.abs(separations - np.pi / 2) > 1e-3).any()
    mounts = sorted({mount for mount in ms.receivers.mounts if mount.startswith(("ALT-AZ", "X-Y"))})
    if mounts:
        cause = f"the feeds turn against the sky on their {' and '.join(mounts)} mounts"
    elif unusual or any((np.abs(np.sin(ms.receptor_angles(k))) > 1e-3).any() for k in crossed):
        cause = "RECEPTOR_ANGLE says that the feeds are turned against the sky"
    else:
        return []
    mirrored = bool((separations > np.pi).any())  # which changes the sign of Stokes V as well
    how = "polarised" if mirrored else "linearly polarised"
    if linearly or (mirrored and sky is not None and polarised(sky).any()):
        return [
            f"The sky model is {how}, and {cause}. Give --parallactic-angle, unless "
            "the data have been corrected for that."
        ]
    unturned = [column for column in columns if ms.polarisation_frame(column) != "feed"]
    if any(is_polarised(ms, column, linearly=not mirrored) for column in unturned):
        return [
            f"A model column is {how}, and {cause}. Give --parallactic-angle, unless "
            "the column includes that rotation or the data have been corrected for it."
        ]
    window = crossed[0]
    simple_gains = isinstance(settings, Settings) and settings.gains not in (None, "full")
    if (
        simple_gains
        and (sky or unturned)
        and ms.windows[window].feeds == "linear"
        and not why_unknown(ms, window)
    ):
        rotation = feed_rotation(ms, window)
        if rotation and (spread := rotation.spread(ms.slot_times)) > _UNLIKE_FEEDS:
            return [
                f"The stations' feeds lie up to {np.degrees(spread):.0f} deg apart on the sky, "
                "which only full gains can absorb. Give --parallactic-angle or --gains full."
            ]
    return []
